import type { Logger } from 'pino';
import { UnusableStoreError } from '../store/errors.ts';
import { openExistingStore, type StoreSettings } from '../store/open-store.ts';
import type { Store } from '../store/store.ts';

/** Every gateway writes this on its first start. */
const KEYRING = 'keyring';

/** The store that a gateway has used. Any Redis database opens, and acting on the wrong one would look like success. */
export async function openGatewayStore(settings: StoreSettings, log?: Logger): Promise<Store> {
  const store = await openExistingStore(settings, log);
  try {
    if (settings.store === undefined || (await store.get(KEYRING))) return store;
    const { host, pathname } = new URL(settings.store);
    throw new UnusableStoreError(
      `Redis at ${host} answers, but no gateway has used its database ${pathname.slice(1) || 0}. ` +
        'Use the `store` that the gateway runs with.',
    );
  } catch (error) {
    await store.close();
    throw error;
  }
}
