// Writes the fixture of the current store format: `npx tsx test/store/write-fixture.ts`. It needs redis-server.
// Run it once, when STORE_FORMAT is raised. A fixture that is written again no longer shows that old stores open.
import { copyFileSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { SQLITE_FILE, STORE_FORMAT } from '../../src/store/format.ts';
import { openKeyring } from '../../src/store/open-keyring.ts';
import { openStore } from '../../src/store/open-store.ts';
import { startTestGateway } from '../support/gateway.ts';
import { startRedis } from '../support/redis.ts';
import { startMemoryServer } from '../upstreams/memory.ts';

const folder = fileURLToPath(new URL(`format-${STORE_FORMAT}`, import.meta.url));
const scratch = mkdtempSync(join(tmpdir(), 'smart-gateway-fixture-'));
const visit = { user: 'Practitioner/dr1', patient: 'p1', scope: 'openid patient/*.rs offline_access' };
const [upstream, redis] = await Promise.all([startMemoryServer(), startRedis()]);

/** Fills a store through a gateway, and gives what its clients then hold. */
async function fill(store?: string) {
  const config = { publicUrl: 'https://gateway.example', store };
  const gateway = await startTestGateway({ upstream: upstream.url, dir: scratch, config });
  const newCode = async () => gateway.authorize(await gateway.saveLaunch(visit), visit);
  const [usedCode, revoked] = [await newCode(), await gateway.launch(visit)];
  const superseded = await gateway.token(usedCode);
  await gateway.revoke(revoked.refresh_token!);
  const held = {
    handle: await gateway.saveLaunch(visit),
    code: await newCode(),
    usedCode,
    tokens: await gateway.refresh(superseded),
    backend: await gateway.backendToken('system/Patient.rs'),
    revoked,
  };
  await gateway.close();

  const opened = await openStore(gateway.config);
  const keyring = await openKeyring(opened);
  const sealed = keyring.seal({ page: 2 }, 'binding', 3_600_000);
  const keys = [];
  for await (const [key] of opened.scan('')) keys.push(key);
  keyring.close();
  await opened.close();
  return { writtenAt: Date.now(), ...held, sealed, keys: keys.sort() };
}

/** The commands that write everything in Redis again, less the expiry, which Redis measures by the real clock. */
function redisCommands(): string[][] {
  return redis
    .command('KEYS', '*')
    .split('\n')
    .sort()
    .map((key) =>
      redis.command('TYPE', key) === 'zset'
        ? [
            'ZADD',
            key,
            ...redis
              .command('ZRANGE', key, '0', '-1')
              .split('\n')
              .flatMap((member) => ['inf', member]),
          ]
        : ['SET', key, redis.command('GET', key)],
    );
}

const save = (name: string, value: unknown) => writeFileSync(join(folder, name), `${JSON.stringify(value, null, 2)}\n`);
try {
  mkdirSync(folder, { recursive: true });
  save('sqlite-held.json', await fill());
  copyFileSync(join(scratch, 'data', SQLITE_FILE), join(folder, SQLITE_FILE));
  save('redis-held.json', await fill(redis.url));
  save('redis-commands.json', redisCommands());
} finally {
  await Promise.all([upstream.close(), redis.close()]);
  rmSync(scratch, { recursive: true });
}
