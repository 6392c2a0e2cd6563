import { parseReference } from '../../fhir/reference.ts';

const USER_TYPES = new Set(['Patient', 'Practitioner', 'PractitionerRole', 'RelatedPerson', 'Person']);

/** `Type/id`, if the reference is to a person on this FHIR server. */
export function toFhirUser(reference: string, bases: readonly string[]): string | undefined {
  const key = parseReference(reference, bases);
  return key && USER_TYPES.has(key.type) ? `${key.type}/${key.id}` : undefined;
}
