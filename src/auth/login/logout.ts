import type { Cause } from '../audit-event.ts';
import type { Account } from '../identity.ts';
import { refreshKind } from '../scopes.ts';
import type { AuthContext } from '../services.ts';

/** Ends the grants that last only while the user is logged in, and says how many there were. */
export async function logOut({ authorizations, audit }: AuthContext, account: Account, cause: Cause): Promise<number> {
  const online = (await authorizations.of(account)).filter(({ scopes }) => refreshKind(scopes) === 'online');
  await authorizations.revoke(online, 'logout', cause);
  await audit.record({ ...cause, event: 'logout', verdict: 'allow', user: account.user.id });
  return online.length;
}
