import type { Patch } from './json-patch.ts';
import { isObject, valuesAt, type JsonObject, type Resource } from './json.ts';
import type { FhirModel } from './model.ts';
import { quoted, Refusal } from './refusal.ts';

/** One value in a resource, and the way to change it. */
interface Place {
  parent: JsonObject;
  parentType: string;
  key: string;
  /** Its position, when the element repeats. */
  index: number | undefined;
  value: unknown;
  type: string;
}

const MOST_PLACES = 10_000;
const STEP =
  /^(?:\.where\(\s*([\w.]+)\s*=\s*'([^'\\]*)'\s*\)|\.extension\('([^'\\]*)'\)|\.(first|last)\(\)|\.(\w+)(?![\w(])|\[(\d+)\])/;

/** FHIRPath Patch, for paths made of names, `[n]`, `first()`, `last()`, `where(a='b')` and `extension('url')`. */
export function parseFhirPathPatch(model: FhirModel, parameters: Resource): Patch {
  const operations = valuesAt(parameters, ['parameter']).map((operation) => {
    if (!isObject(operation) || operation.name !== 'operation') throw invalid('Each parameter is named operation.');
    return new Map(partsOf(operation).map((part) => [String(part.name), part]));
  });
  return {
    probes: operations.some((parts) => String(primitive(parts, 'path')).includes('(')),
    apply: (resource) => operations.forEach((parts) => applyOperation(model, resource, parts)),
  };
}

type Parts = ReadonlyMap<string, JsonObject>;

function applyOperation(model: FhirModel, resource: Resource, parts: Parts): void {
  const kind = primitive(parts, 'type');
  const path = String(primitive(parts, 'path'));
  if (kind === 'insert' || kind === 'move') return rearrange(model, resource, parts, path);
  if (kind !== 'add' && kind !== 'replace' && kind !== 'delete') {
    throw invalid('The type of an operation is add, insert, delete, replace or move.');
  }
  const places = select(model, resource, path);
  const [place] = places;
  if (kind === 'delete' && place === undefined) return;
  if (place === undefined || places.length > 1) throw inapplicable(path, 'does not select exactly one element');

  if (kind === 'add') {
    if (!isObject(place.value)) throw inapplicable(path, 'is not an element that has children');
    return addChild(model, place.value, place.type, String(primitive(parts, 'name')), required(parts, 'value'));
  }
  if (place.value === resource) throw inapplicable(path, 'is the whole resource');
  const { parent, parentType, key, index } = place;
  if (kind === 'replace' && index !== undefined) {
    (parent[key] as unknown[])[index] = build(model, parentType, key, required(parts, 'value')).value;
    return;
  }
  for (const name of [key, `_${key}`]) {
    const list = parent[name];
    if (index !== undefined && Array.isArray(list) && list.length > 1) list.splice(index, 1);
    else delete parent[name];
  }
  const name = model.structures.get(parentType)?.get(key)?.choiceOf ?? key;
  if (kind === 'replace') addChild(model, parent, parentType, name, required(parts, 'value'));
}

function rearrange(model: FhirModel, resource: Resource, parts: Parts, path: string): void {
  const [, ownerPath, name] = /^(.+)\.(\w+)$/.exec(path) ?? [];
  const [owner, another] = ownerPath === undefined ? [] : select(model, resource, ownerPath);
  if (!owner || another || !isObject(owner.value) || !name || !model.structures.get(owner.type)?.get(name)?.repeats) {
    throw inapplicable(path, 'does not select one list');
  }
  if (`_${name}` in owner.value) throw inapplicable(path, 'has extensions on its items, and cannot be reordered');
  const list = valuesAt(owner.value, [name]);
  const position = (part: string, limit: number): number => {
    const index = primitive(parts, part);
    if (typeof index === 'number' && Number.isInteger(index) && index >= 0 && index <= limit) return index;
    throw inapplicable(path, `has no position for ${part}`);
  };
  if (primitive(parts, 'type') === 'insert') {
    list.splice(position('index', list.length), 0, build(model, owner.type, name, required(parts, 'value')).value);
  } else {
    const destination = position('destination', list.length - 1);
    list.splice(destination, 0, ...list.splice(position('source', list.length - 1), 1));
  }
  owner.value[name] = list;
}

function select(model: FhirModel, resource: Resource, path: string): Place[] {
  const type = resource.resourceType;
  let places: Place[] = [{ parent: {}, parentType: '', key: '', index: undefined, value: resource, type }];
  let rest = /^[A-Z]/.test(path) ? path.replace(new RegExp(`^${type}\\b`), '') : `.${path}`;
  const having = (property: string, text: string) => (place: Place) =>
    valuesAt(place.value, property.split('.')).includes(text);
  for (let visited = 0; rest !== ''; visited += places.length + 1) {
    if (visited > MOST_PLACES) throw new Refusal('over-limit', `The path ${quoted(path)} passes too many elements.`);
    const [step, property, text, url, end, name, index] = STEP.exec(rest) ?? [];
    if (step === undefined) {
      throw new Refusal('unsupported', `The path ${quoted(path)} is not a simple path in ${type}. Use JSON Patch.`);
    }
    if (property !== undefined) places = places.filter(having(property, text ?? ''));
    else if (url !== undefined) places = childrenOf(model, places, 'extension').filter(having('url', url));
    else if (name !== undefined) places = childrenOf(model, places, name);
    else places = end === 'last' ? places.slice(-1) : places.slice(Number(index ?? 0), Number(index ?? 0) + 1);
    rest = rest.slice(step.length);
  }
  return places;
}

function childrenOf(model: FhirModel, places: readonly Place[], name: string): Place[] {
  return places.flatMap(({ value: parent, type: parentType }) => {
    if (!isObject(parent)) return [];
    return Object.keys(parent).flatMap((key) => {
      const element = model.structures.get(parentType)?.get(key);
      if (!element || (key !== name && element.choiceOf !== name)) return [];
      if (Array.isArray(parent[key]) && parent[key].length > MOST_PLACES)
        throw inapplicable(name, 'is too long a list');
      const listed = Array.isArray(parent[key]);
      return valuesAt(parent, [key]).map((value, index) => {
        return { parent, parentType, key, index: listed ? index : undefined, value, type: element.type };
      });
    });
  });
}

function addChild(model: FhirModel, parent: JsonObject, type: string, name: string, part: JsonObject): void {
  const { key, value, repeats } = build(model, type, name, part);
  const list = parent[key];
  if (repeats && Array.isArray(list)) list.push(value);
  else parent[key] = repeats ? [...valuesAt(parent, [key]), value] : value;
}

/** The JSON for an element, from a part that holds either `value[x]` or the element's children as parts. */
function build(
  model: FhirModel,
  parentType: string,
  name: string,
  part: JsonObject,
): { key: string; value: unknown; repeats: boolean } {
  const valueKey = valueKeyOf(part);
  const structure = model.structures.get(parentType);
  const key = structure?.has(name) ? name : name + (valueKey?.slice('value'.length) ?? '');
  const element = structure?.get(key);
  if (!element) throw invalid(`${parentType} has no element ${quoted(name)} of the type given.`);
  if (valueKey !== undefined) return { key, value: part[valueKey], repeats: element.repeats };
  const value: JsonObject = {};
  for (const child of partsOf(part)) addChild(model, value, element.type, String(child.name), child);
  return { key, value, repeats: element.repeats };
}

function partsOf(parameter: JsonObject): JsonObject[] {
  return valuesAt(parameter, ['part']).filter(isObject);
}

function valueKeyOf(part: JsonObject): string | undefined {
  return Object.keys(part).find((key) => key.startsWith('value'));
}

function required(parts: Parts, name: string): JsonObject {
  const part = parts.get(name);
  if (!part) throw invalid(`An operation lacks its part ${name}.`);
  return part;
}

function primitive(parts: Parts, name: string): unknown {
  const part = required(parts, name);
  return part[valueKeyOf(part) ?? 'value'];
}

function invalid(problem: string): Refusal {
  return new Refusal('malformed', `The FHIRPath Patch is not valid. ${problem}`);
}

function inapplicable(path: string, problem: string): Refusal {
  return new Refusal('unprocessable', `The FHIRPath Patch does not apply: ${quoted(path)} ${problem}.`);
}
