import { isObject, isResource, type JsonObject, type Resource } from './json.ts';
import type { FhirModel } from './model.ts';
import { quoted, Refusal } from './refusal.ts';

/** Calls back for every object in a value, whatever the specification says of it. */
export function visitObjects(value: unknown, visit: (object: JsonObject) => void): void {
  if (Array.isArray(value)) for (const item of value) visitObjects(item, visit);
  else if (isObject(value)) {
    visit(value);
    for (const key in value) visitObjects(value[key], visit);
  }
}

/** Every object in a value that holds a literal reference. */
export function referencesIn(value: unknown): { reference: string }[] {
  const references: { reference: string }[] = [];
  visitObjects(value, (object) => {
    if (typeof object.reference === 'string') references.push(object as { reference: string });
  });
  return references;
}

/** The resources directly inside another: contained ones, a Bundle's entries, and the like. */
export function resourcesIn(resource: Resource): Resource[] {
  const found: Resource[] = [];
  const search = (value: unknown): void => {
    if (isResource(value)) found.push(value);
    else if (Array.isArray(value) || isObject(value)) Object.values(value).forEach(search);
  };
  Object.values(resource).forEach(search);
  return found;
}

/** Every Attachment with a URL, in extensions and inner resources too. */
export function attachmentsIn(model: FhirModel, resource: Resource): { url: string }[] {
  const attachments: { url: string }[] = [];
  const walk = (value: unknown, type: string | undefined): void => {
    if (Array.isArray(value)) for (const item of value) walk(item, type);
    else if (isObject(value) && type !== undefined) {
      if (type === 'Attachment' && typeof value.url === 'string') attachments.push(value as { url: string });
      const structure = model.structures.get(type === 'Resource' && isResource(value) ? value.resourceType : type);
      for (const key in value) walk(value[key], key.startsWith('_') ? 'Extension' : structure?.get(key)?.type);
    }
  };
  walk(resource, 'Resource');
  return attachments;
}

/**
 * Refuses JSON that a lenient server could read otherwise than the gateway does: a list where one value belongs, an
 * object for a primitive or the reverse, a name in the wrong case. What else is invalid is the server's to judge.
 */
export function checkShape(model: FhirModel, value: unknown, type = 'Resource', place = ''): void {
  if (!isObject(value)) throw misshapen(place, 'must be an object');
  let name = type;
  if (type === 'Resource') {
    if (!isResource(value) || !model.resourceTypes.has(value.resourceType)) {
      throw misshapen(place, `must have a resourceType of FHIR ${model.version}, and no id but a string`);
    }
    name = value.resourceType;
  }
  const structure = model.structures.get(name);
  for (const key in value) {
    const path = `${place || name}.${key}`;
    const element = structure?.get(key);
    if (!element) {
      checkUnknownElement(model, key, value[key], structure?.keys() ?? [], path);
      continue;
    }
    const child = value[key];
    if (Array.isArray(child) && !element.repeats) throw misshapen(path, 'must be one value, not a list');
    const complex = element.type === 'Resource' || /^[A-Z]/.test(element.type);
    for (const item of Array.isArray(child) ? (child as unknown[]) : [child]) {
      if (item === null) continue;
      if (complex) checkShape(model, item, element.type, path);
      else if (isObject(item) || Array.isArray(item)) throw misshapen(path, `must be a ${element.type}`);
    }
  }
}

function checkUnknownElement(model: FhirModel, key: string, value: unknown, known: Iterable<string>, at: string): void {
  if (key === 'resourceType') return;
  if (key === '__proto__') throw misshapen(at, 'is not an element');
  if (key.startsWith('_')) {
    // The companion of a primitive holds an id and extensions, as an Extension does.
    for (const item of [value].flat()) if (item !== null) checkShape(model, item, 'Extension', at);
    return;
  }
  const meant = [...known, 'resourceType'].find((name) => name.toLowerCase() === key.trim().toLowerCase());
  if (meant) throw misshapen(at, `must be spelled ${meant}`);
}

function misshapen(place: string, problem: string): Refusal {
  return new Refusal('malformed', `${place === '' ? 'The body' : quoted(place)} ${problem}.`);
}
