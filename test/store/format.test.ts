import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createLocalJWKSet, jwtVerify } from 'jose';
import Database from 'libsql';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { openKeyring } from '../../src/store/open-keyring.ts';
import { openStore } from '../../src/store/open-store.ts';
import { gatewayFor, jsonOf, statusOf, useClinic, VISIT } from '../server/clinic.ts';
import { runCli } from '../support/cli.ts';
import { scratchFolder } from '../support/folders.ts';
import { writeGatewayFiles } from '../support/gateway-files.ts';
import { available } from '../support/prerequisites.ts';
import { startRedis } from '../support/redis.ts';

const clinic = useClinic();
const fixture = (name: string) => new URL(`format-1/${name}`, import.meta.url);
const read = (name: string) => JSON.parse(readFileSync(fixture(name), 'utf8'));
const NEWER = /has format 2, written by a newer smart-gateway; this release reads format 1\. Upgrade/;

function folderWithFixture(): { dir: string; file: string } {
  const dir = scratchFolder();
  mkdirSync(join(dir, 'data'));
  copyFileSync(fixture('store.sqlite'), join(dir, 'data/store.sqlite'));
  return { dir, file: join(dir, 'data/store.sqlite') };
}

/** Starts a gateway at the moment the fixture was written, and uses all that its clients held then. */
async function expectWhole(held: any, dir: string, store?: string) {
  vi.useFakeTimers({ toFake: ['Date'], now: held.writtenAt });
  onTestFinished(() => void vi.useRealTimers());

  const opened = await openStore({ dataDir: join(dir, 'data'), store });
  const keyring = await openKeyring(opened);
  const keys = [];
  for await (const [key] of opened.scan('')) keys.push(key);
  expect(keys.sort()).toEqual(held.keys);
  expect(keyring.open(held.sealed, 'binding')).toEqual({ page: 2 });
  keyring.close();
  await opened.close();

  const gateway = await gatewayFor({
    upstream: clinic.url,
    dir,
    config: { publicUrl: 'https://gateway.example', store },
  });
  await jwtVerify(held.tokens.id_token, createLocalJWKSet(await jsonOf(fetch(`${gateway.directUrl}/jwks`))));
  const working = [
    held.tokens,
    held.backend,
    await gateway.refresh(held.tokens),
    await gateway.token(held.code),
    await gateway.token(await gateway.authorize(held.handle, VISIT)),
  ];
  for (const tokens of working) expect(await statusOf(gateway.fhir(tokens, 'Patient/p1'))).toBe(200);
  expect(await statusOf(gateway.fhir(held.tokens, 'Patient/p2'))).toBe(404);
  expect(await statusOf(gateway.fhir(held.revoked, 'Patient/p1'))).toBe(401);
  await expect(gateway.token(held.usedCode)).rejects.toMatchObject({ status: 400 });
}

describe('a SQLite store', () => {
  it('of format 1 opens whole', () => expectWhole(read('sqlite-held.json'), folderWithFixture().dir));

  it('of a newer format stops serve with a clear message, and is left as it was', async () => {
    const { dir, file } = folderWithFixture();
    const bytes = readFileSync(file);
    // The header's `user_version` field.
    bytes.writeUInt32BE(2, 60);
    writeFileSync(file, bytes);
    const { code, stderr } = await runCli([
      'serve',
      '--config',
      writeGatewayFiles({ upstream: clinic.url, dir }).configFile,
    ]);
    expect([code, stderr.trimEnd().split('\n').at(-1)]).toEqual([1, expect.stringMatching(NEWER)]);
    expect(readFileSync(file).equals(bytes)).toBe(true);
  });

  it("is not made out of a damaged file, another program's database, or a dataDir that is no folder", async () => {
    const [damaged, foreign] = [scratchFolder(), scratchFolder()];
    writeFileSync(join(damaged, 'store.sqlite'), 'not a database, but long enough to be taken for a header'.repeat(9));
    new Database(join(foreign, 'store.sqlite')).exec('CREATE TABLE recipes (name)');
    await expect(openStore({ dataDir: damaged })).rejects.toThrow(/not a database.*Restore it from a backup/);
    await expect(openStore({ dataDir: foreign })).rejects.toThrow('is not a smart-gateway store');
    await expect(openStore({ dataDir: join(damaged, 'store.sqlite') })).rejects.toThrow('Set dataDir to a folder');
  });
});

describe.runIf(available('redis'))('a Redis store', () => {
  async function redisWithFixture() {
    const redis = await startRedis();
    onTestFinished(() => redis.close());
    for (const words of read('redis-commands.json')) redis.command(...words);
    return redis;
  }

  it('of format 1 opens whole', async () =>
    expectWhole(read('redis-held.json'), scratchFolder(), (await redisWithFixture()).url));

  it('of a newer format is refused with a clear message', async () => {
    const redis = await redisWithFixture();
    redis.command('SET', 'smart-gateway:format', '2');
    await expect(gatewayFor({ upstream: clinic.url, config: { store: redis.url } })).rejects.toThrow(NEWER);
    expect(redis.command('GET', 'smart-gateway:format')).toBe('2');
  });
});
