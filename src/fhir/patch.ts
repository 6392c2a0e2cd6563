import { parseFhirPathPatch } from './fhirpath-patch.ts';
import { parseJsonPatch, type Patch } from './json-patch.ts';
import { isResource, valuesAt } from './json.ts';
import type { FhirModel } from './model.ts';
import { Refusal } from './refusal.ts';

const MOST_OPERATIONS = 200;

/** The two kinds differ in shape, which is a surer sign than the media type that apps give them. */
export function parsePatch(model: FhirModel, body: unknown): Patch {
  if ((Array.isArray(body) ? body : valuesAt(body, ['parameter'])).length > MOST_OPERATIONS) {
    throw new Refusal('over-limit', `A patch may have at most ${MOST_OPERATIONS} operations.`);
  }
  if (Array.isArray(body)) return parseJsonPatch(body);
  if (isResource(body) && body.resourceType === 'Parameters') return parseFhirPathPatch(model, body);
  throw new Refusal('malformed', 'A patch is a JSON Patch list or a FHIRPath Patch Parameters resource.');
}
