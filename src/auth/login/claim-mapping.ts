import type { ProviderSettings } from '../../config/auth-schema.ts';
import { type JsonObject, valuesAt } from '../../fhir/json.ts';
import { isId, parseReference } from '../../fhir/reference.ts';
import { type Identity, sourceOf } from '../identity.ts';
import { toFhirUser } from './fhir-user.ts';

/** A claim's name can be a URL, with dots of its own, so the whole name is tried before it is read as a path. */
function values(claims: JsonObject, name: string): string[] {
  return valuesAt(claims, Object.hasOwn(claims, name) ? [name] : name.split('.')).flatMap((value) =>
    (typeof value === 'string' && value !== '') || typeof value === 'number' ? String(value) : [],
  );
}

/** Throws when a claim is there but cannot be used: a user is never let in as less, or other, than the provider meant. */
export function identityFromClaims(provider: ProviderSettings, claims: JsonObject, bases: readonly string[]): Identity {
  const names = provider.claims;
  const [id] = values(claims, names.id);
  if (id === undefined) throw new Error(`the claim ${names.id} is missing`);

  const [reference] = values(claims, names.fhirUser);
  const typed = reference !== undefined && isId(reference) ? `${provider.fhirUserType}/${reference}` : reference;
  const fhirUser = typed === undefined ? undefined : toFhirUser(typed, bases);
  if (reference !== undefined && fhirUser === undefined) {
    throw new Error(
      `the claim ${names.fhirUser} is not a reference to a person on this server; for bare ids, set fhirUserType`,
    );
  }

  const patients = values(claims, names.patients)
    .flatMap((list) => list.split(/[\s,]+/).filter((text) => text !== ''))
    .map((text) => {
      const key = parseReference(isId(text) ? `Patient/${text}` : text, bases);
      if (key?.type !== 'Patient')
        throw new Error(`the claim ${names.patients} holds something other than patients' ids`);
      return key.id;
    });
  const user = { id, fhirUser, roles: values(claims, names.roles), patients };
  return { ...sourceOf('provider', provider), user, name: values(claims, names.name)[0] };
}
