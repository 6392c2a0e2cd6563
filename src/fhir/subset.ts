import { isObject, type JsonObject, type Resource } from './json.ts';
import { addMark } from './labels.ts';
import type { ElementDefinition, FhirModel } from './model.ts';
import { listValue, singleValue, type Parameter } from './query.ts';
import { quoted, Refusal } from './refusal.ts';

/** What `_summary` or `_elements` asks for. It is applied here, after the whole resource has been checked. */
export type Subset = 'true' | 'text' | 'data' | readonly string[];

export const SUBSET_PARAMETERS = ['_summary', '_elements'];

export function parseSubset(parameters: readonly Parameter[]): Subset | undefined {
  if (parameters.length === 0) return undefined;
  const summary = singleValue(parameters, '_summary') ?? 'false';
  const elements = listValue(parameters, '_elements');
  if (summary === 'false' || summary === 'count') return elements.length > 0 ? elements : undefined;
  if (summary !== 'true' && summary !== 'text' && summary !== 'data') {
    throw new Refusal('malformed', `_summary is true, text, data, count or false, not ${quoted(summary)}.`);
  }
  if (elements.length > 0) throw new Refusal('malformed', '_summary and _elements cannot be combined.');
  return summary;
}

export function applySubset(model: FhirModel, resource: Resource, subset: Subset): void {
  const type = resource.resourceType;
  if (subset === 'data') delete resource.text;
  else if (subset === 'true') summarize(model, resource, type);
  else if (subset === 'text') keep(model, resource, type, (name, element) => name === 'text' || element.required);
  else {
    const names = subset.map((path) => path.replace(`${type}.`, '').replace('[x]', '').split('.')[0]);
    keep(model, resource, type, (name, { required, modifier, choiceOf }) => {
      return required || modifier || names.includes(name) || (choiceOf !== undefined && names.includes(choiceOf));
    });
  }
  addMark(model, resource, 'SUBSETTED');
}

function summarize(model: FhirModel, object: JsonObject, type: string): void {
  keep(model, object, type, (_name, { summary, required, modifier }) => summary || required || modifier);
  for (const [name, value] of Object.entries(object)) {
    const inner = model.structures.get(type)?.get(name)?.type;
    // Data types are kept whole, but for the content of an attachment.
    if (inner === undefined || !(inner.includes('.') || inner === 'Attachment')) continue;
    for (const item of [value].flat()) if (isObject(item)) summarize(model, item, inner);
  }
}

type Wanted = (name: string, element: ElementDefinition) => boolean;

function keep(model: FhirModel, object: JsonObject, type: string, wanted: Wanted): void {
  for (const key of Object.keys(object)) {
    if (key === 'resourceType' || key === 'id' || key === 'meta') continue;
    const name = key.replace(/^_/, '');
    const element = model.structures.get(type)?.get(name);
    if (!element || !wanted(name, element)) delete object[key];
  }
}
