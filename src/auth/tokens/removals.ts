import { randomUUID } from 'node:crypto';
import type { AuthSettings } from '../../config/auth-schema.ts';
import { consentsWhere, forgetConsent } from '../consent/remembered.ts';
import type { Identity } from '../identity.ts';
import type { AuthContext } from '../services.ts';

const REGISTERED = 'registered-names';

function namesIn({ clients, users, ehrs, login }: AuthSettings): string[] {
  return Object.entries({ client: clients, user: users, ehr: ehrs, provider: login.providers }).flatMap(
    ([kind, entries]) => entries.map(({ id }) => `${kind}:${id}`),
  );
}

/**
 * A token stops working as soon as its client or user is missing from the configuration. This ends it for good, so that
 * whoever is given the same id later inherits nothing. The names are stored, because removal can come with a restart.
 */
export async function revokeRemoved({ store, registry, authorizations }: AuthContext): Promise<void> {
  const names = new Set(namesIn(registry.settings));
  const before = (await store.get<string[]>(REGISTERED)) ?? [];
  if (before.some((name) => !names.has(name))) {
    const isRemoved = ({ clientId, identity }: { clientId: string; identity?: Identity }): boolean =>
      !registry.client(clientId) || (identity !== undefined && !registry.current(identity));
    for (const { identity, clientId } of await consentsWhere(store, isRemoved))
      await forgetConsent(store, identity, clientId);
    await authorizations.revoke(await authorizations.where(isRemoved), 'removed-from-config', {
      requestId: randomUUID(),
    });
  }
  await store.set(REGISTERED, [...names]);
}
