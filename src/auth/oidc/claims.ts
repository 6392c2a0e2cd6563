import { type Identity, subjectOf } from '../identity.ts';
import { isFhirUserScope } from '../scopes.ts';

/** What an ID token, and introspection, say about the user. */
export function identityClaims(
  fhirBase: string,
  identity: Identity,
  scopes: readonly string[],
): { sub: string; fhirUser?: string; profile?: string } {
  const sub = subjectOf(identity);
  if (identity.user.fhirUser === undefined || !scopes.some(isFhirUserScope)) return { sub };
  const fhirUser = `${fhirBase}/${identity.user.fhirUser}`;
  return scopes.includes('profile') ? { sub, fhirUser, profile: fhirUser } : { sub, fhirUser };
}
