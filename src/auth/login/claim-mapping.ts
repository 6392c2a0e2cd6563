import type { ProviderSettings } from '../../config/auth-schema.ts';
import { isObject, type JsonObject, valuesAt } from '../../fhir/json.ts';
import { isId, parseReference } from '../../fhir/reference.ts';
import { type Identity, sourceOf } from '../identity.ts';
import { toFhirUser } from './fhir-user.ts';

/** A claim's name can be a URL, with dots of its own, so the path starts with the longest name that a claim has. */
function pathOf(claims: JsonObject, name: string): string[] {
  const steps = name.split('.');
  for (let length = steps.length; length > 1; length--) {
    const claim = steps.slice(0, length).join('.');
    if (Object.hasOwn(claims, claim)) return [claim, ...steps.slice(length)];
  }
  return steps;
}

/** Providers write an absent claim as null or as empty text. */
const presentAt = (claims: JsonObject, path: readonly string[]): unknown[] =>
  valuesAt(claims, path).filter((value) => value !== null && value !== '');

/** Roles that were skipped for their shape would also skip the deny rules that name them. */
function values(claims: JsonObject, name: string): string[] {
  const path = pathOf(claims, name);
  for (let depth = 1; depth < path.length; depth++) {
    const parent = path.slice(0, depth);
    if (!presentAt(claims, parent).every(isObject))
      throw new Error(`the claim ${name} cannot be read, because ${parent.join('.')} is not an object`);
  }
  return presentAt(claims, path).map((value) => {
    // A larger number was rounded when it was parsed, and may now be someone else's id.
    if (typeof value === 'string' || Number.isSafeInteger(value)) return String(value);
    // Only a path that leads to text is offered: one that leads nowhere would let the user in without these values.
    const hint = isObject(value) && typeof value.value === 'string' ? `; under claims, write ${name}.value` : '';
    throw new Error(`the claim ${name} must hold text, or whole numbers below 2^53${hint}`);
  });
}

function onlyValue(claims: JsonObject, name: string): string | undefined {
  const [value, another] = new Set(values(claims, name));
  if (another !== undefined) throw new Error(`the claim ${name} holds several values, and must hold one`);
  return value;
}

/** Throws when a claim is there but cannot be used: a user is never let in as less, or other, than the provider meant. */
export function identityFromClaims(provider: ProviderSettings, claims: JsonObject, bases: readonly string[]): Identity {
  const names = provider.claims;
  const id = onlyValue(claims, names.id);
  if (id === undefined) throw new Error(`the claim ${names.id} is missing`);

  const reference = onlyValue(claims, names.fhirUser);
  const typed = reference !== undefined && isId(reference) ? `${provider.fhirUserType}/${reference}` : reference;
  const fhirUser = typed === undefined ? undefined : toFhirUser(typed, bases);
  if (reference !== undefined && fhirUser === undefined) {
    const hint = isId(reference) ? '; for bare ids, set fhirUserType' : '';
    throw new Error(`the claim ${names.fhirUser} is not a reference to a person on this server${hint}`);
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
  // The name is only shown, so an odd one stops nobody.
  const name = presentAt(claims, pathOf(claims, names.name)).find((value) => typeof value === 'string');
  return { ...sourceOf('provider', provider), user, name };
}
