import { readdirSync, readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { parse } from 'yaml';
import { z } from 'zod';
import { configReference } from '../../scripts/config-reference.ts';
import { createAuthority } from '../upstream/certificates.ts';
import { load } from './files.ts';

const read = (name: string) => readFileSync(new URL(`../../config/${name}`, import.meta.url), 'utf8');
const examples = readdirSync(new URL('../../config', import.meta.url)).filter((name) => name.endsWith('.yaml'));

describe('the configuration reference', () => {
  it('is current: run `npm run generate:config` after changing the schema', async () => {
    for (const [path, text] of await configReference()) expect(readFileSync(path, 'utf8'), path).toBe(text);
  });

  it('has a JSON Schema that takes variables and numeric ids, and refuses unknown keys', () => {
    const editor = z.fromJSONSchema(JSON.parse(read('config.schema.json')));
    const upstream = { url: 'http://hapi/fhir' };
    expect(editor.safeParse({ upstream, listen: { port: '${PORT}' }, ehrs: [{ id: 7, secret: 's' }] }).success).toBe(
      true,
    );
    expect(editor.safeParse({ upstream, listen: { port: 'http' } }).success).toBe(false);
    expect(editor.safeParse({ upstream, client: [] }).success).toBe(false);
    for (const name of examples) expect(editor.safeParse(parse(read(name))).error, name).toBeUndefined();
  });

  it.each(examples)('has an example %s that loads', (name) => {
    const { cert, key } = createAuthority().issue('localhost');
    const env = { EHR_SECRET: 'a', LOGIN_SECRET: 'b', REDIS_URL: 'rediss://redis.internal' };
    const files = { 'tls/fullchain.pem': cert, 'tls/privkey.pem': key, 'secrets/ehr': 'c', 'secrets/care-plan': 'd' };
    expect(load(read(name), env, files).config.clients).not.toEqual([]);
  });
});
