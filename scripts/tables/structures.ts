// Turns StructureDefinition snapshots into elements by JSON property name.
import type { ElementDefinition } from '../../src/fhir/model.ts';
import { all, text, type Node } from './xml.ts';

export interface Element extends ElementDefinition {
  /** The types a reference here may point at. Empty means any. */
  targets: string[];
  /** The URL of the value set that its codes must come from. */
  valueSet: string | undefined;
}
export type Structures = Map<string, Map<string, Element>>;

/** What DSTU2 means by the type `*`. */
const OPEN_TYPES =
  `boolean integer decimal base64Binary instant string uri date dateTime time code oid id unsignedInt positiveInt
  markdown Annotation Attachment Identifier CodeableConcept Coding Quantity Range Period Ratio SampledData Signature
  HumanName Address ContactPoint Timing Reference Meta`.split(/\s+/);

function isBaseDefinition(definition: Node): boolean {
  const id = text(definition, 'id')!;
  if (text(definition, 'constrainedType') !== undefined || text(definition, 'derivation') === 'constraint')
    return false;
  if (text(definition, 'kind') === 'logical' || !/^[A-Z]/.test(id)) return false;
  return text(definition, 'abstract') !== 'true' || id === 'Element';
}

function typesOf(element: Node): string[] {
  const path = text(element, 'path')!;
  const codes = all(element, 'type').flatMap((type) => {
    const code = text(type, 'code') ?? 'string';
    // R4 and later give ids and extension URLs a FHIRPath system type.
    if (code.startsWith('http:')) return path === 'Extension.url' ? 'uri' : 'string';
    return code === '*' ? OPEN_TYPES : code;
  });
  return [...new Set(codes)];
}

function targetsOf(element: Node, type: string): string[] {
  const profiles = all(element, 'type')
    .filter((each) => text(each, 'code') === type)
    .flatMap((each) => all<string>(each, 'targetProfile' in each ? 'targetProfile' : 'profile'));
  const targets = profiles.map((profile) => profile.slice(profile.lastIndexOf('/') + 1));
  return targets.includes('Resource') ? [] : targets;
}

function requiredValueSet(element: Node): string | undefined {
  const [binding] = all(element, 'binding');
  if (text(binding, 'strength') !== 'required') return undefined;
  return (text(binding, 'valueSet') ?? text(all(binding, 'valueSetReference')[0], 'reference'))?.split('|')[0];
}

/** The path of the element whose content this one repeats, such as `Questionnaire.item` for `Questionnaire.item.item`. */
function contentOf(element: Node, elements: Node[]): string | undefined {
  const name = text(element, 'nameReference');
  if (name === undefined) return text(element, 'contentReference')?.split('#')[1];
  const named = elements.find((each) => text(each, 'name') === name);
  if (named === undefined) throw new Error(`No element is named ${name}`);
  return text(named, 'path');
}

export function compileStructures(definitions: Node[]): { structures: Structures; resourceTypes: string[] } {
  const structures: Structures = new Map();
  const resourceTypes: string[] = [];
  for (const definition of definitions.filter(isBaseDefinition)) {
    const isResource = text(definition, 'kind') === 'resource';
    const id = text(definition, 'id')!;
    if (isResource) resourceTypes.push(id);
    const elements = all(all(definition, 'snapshot')[0], 'element');
    const paths = elements.map((element) => text(element, 'path')!);
    for (const element of elements.slice(1)) {
      const path = text(element, 'path')!;
      const [parent, name] = [path.slice(0, path.lastIndexOf('.')), path.slice(path.lastIndexOf('.') + 1)];
      const own = paths.some((other) => other.startsWith(`${path}.`)) ? path : contentOf(element, elements);
      const types = own !== undefined ? [own] : isResource && path === `${id}.id` ? ['id'] : typesOf(element);
      const choiceOf = name.endsWith('[x]') ? name.slice(0, -3) : undefined;
      if (types.length === 0 || (types.length > 1 && !choiceOf)) throw new Error(`${path} has ${types.length} types`);
      if (!structures.has(parent)) structures.set(parent, new Map());
      for (const type of types) {
        structures.get(parent)!.set(choiceOf ? choiceOf + type[0]!.toUpperCase() + type.slice(1) : name, {
          type,
          repeats: !['0', '1'].includes(text(element, 'max')!),
          required: text(element, 'min') !== '0',
          summary: text(element, 'isSummary') === 'true',
          modifier: text(element, 'isModifier') === 'true',
          choiceOf,
          targets: targetsOf(element, type),
          valueSet: requiredValueSet(element),
        });
      }
    }
  }
  for (const [name, elements] of structures) {
    for (const [property, { type }] of elements) {
      if (/^[A-Z]/.test(type) && type !== 'Resource' && !structures.has(type)) {
        throw new Error(`${name}.${property} has the unknown type ${type}`);
      }
    }
  }
  return { structures, resourceTypes: resourceTypes.sort() };
}
