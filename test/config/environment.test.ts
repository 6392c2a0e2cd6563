import { join, resolve } from 'node:path';
import { describe, expect, it } from 'vitest';
import { misspeltVariables } from '../../src/config/environment.ts';
import { loadConfig } from '../../src/config/load.ts';
import { folderWith, load, refusal, UPSTREAM } from './files.ts';

const withSecret = (value: string) => `${UPSTREAM}ehrs: [{ id: main, secret: ${value} }]\n`;
const secretOf = (...args: Parameters<typeof load>) => load(...args).config.ehrs[0]!.secret;

describe('${NAME} in a file', () => {
  it.each(['a: b, c }] # d', `"it's"`, '${OTHER}', '$&', '007', 'null'])('keeps the value %s as text', (value) => {
    expect(secretOf(withSecret('${S}'), { S: value, OTHER: 'x' })).toBe(value);
    expect(secretOf(withSecret('"<${S}>"'), { S: value })).toBe(`<${value}>`);
  });

  it('gives numbers and booleans', () => {
    const text = `${UPSTREAM}listen: { port: \${PORT} }\ntrustProxy: \${TRUST}\nallowPlainHttp: \${PLAIN}`;
    expect(load(text, { PORT: '9000', TRUST: 'true', PLAIN: 'false' }).config).toMatchObject({
      listen: { port: 9000 },
      trustProxy: true,
      allowPlainHttp: false,
    });
  });

  it('takes a default, can be escaped, and means nothing in a comment', () => {
    expect(secretOf(withSecret('${S:-fallback}'))).toBe('fallback');
    expect(secretOf(withSecret('${S:-fallback}'), { S: 'given' })).toBe('given');
    expect(secretOf(`${withSecret('$${S}')}# \${UNSET}`)).toBe('${S}');
  });

  it('is an error with its line when the variable is unset or empty', () => {
    expect(refusal(() => load(withSecret('${S}')))).toMatch(
      /^gateway.yaml:2: ehrs\[0\].secret: .* S, which is not set/,
    );
    expect(refusal(() => load(withSecret('${S}'), { S: '' }))).toMatch(/:2: .* S, which is empty/);
  });

  it('reads a secret from a file, without its line end', () => {
    expect(secretOf(withSecret('${file:secrets/ehr}'), {}, { 'secrets/ehr': '\uFEFFfrom a file\r\n' })).toBe(
      'from a file',
    );
    expect(secretOf(withSecret('${S}'), { S_FILE: join(folderWith({ s: 'mounted\n' }), 's') })).toBe('mounted');
    expect(refusal(() => load(withSecret('${file:gone}')))).toMatch(
      /:2: ehrs\[0\].secret: .*gone, which does not exist/,
    );
  });
});

describe('SMART_GATEWAY_ variables', () => {
  const base = { SMART_GATEWAY_UPSTREAM_URL: 'http://hapi:8080/fhir/' };

  it('configure a deployment with no file', () => {
    const folder = folderWith({
      clients: '- { id: 42, redirectUris: [https://a.example/], scopes: launch }',
      store: 'redis://:pw@redis\n',
    });
    const env = {
      ...base,
      SMART_GATEWAY_PUBLIC_URL: 'https://gateway.example',
      SMART_GATEWAY_LISTEN_PORT: '80',
      SMART_GATEWAY_TRUST_PROXY: '10.0.0.0/8, ::1',
      SMART_GATEWAY_AUDIT_FILE: 'trail.ndjson',
      SMART_GATEWAY_EHRS: '[{ id: main, secret: ${EHR_SECRET} }]',
      SMART_GATEWAY_CLIENTS_FILE: join(folder, 'clients'),
      SMART_GATEWAY_STORE_FILE: join(folder, 'store'),
      EHR_SECRET: 'shh',
    };
    expect(loadConfig({ env })).toMatchObject({
      upstream: { url: 'http://hapi:8080/fhir' },
      publicUrl: 'https://gateway.example',
      listen: { host: '127.0.0.1', port: 80 },
      trustProxy: ['10.0.0.0/8', '::1'],
      audit: { file: resolve('trail.ndjson') },
      ehrs: [{ id: 'main', secret: 'shh' }],
      clients: [{ id: '42', scopes: ['launch'] }],
      store: 'redis://:pw@redis',
    });
  });

  it('win over the file, and lose to an option', () => {
    const file = join(folderWith({ 'a.yaml': `${UPSTREAM}listen: { host: localhost, port: 1 }` }), 'a.yaml');
    const env = { SMART_GATEWAY_CONFIG: file, SMART_GATEWAY_LISTEN_PORT: '2' };
    expect(loadConfig({ env }).listen).toEqual({ host: 'localhost', port: 2 });
    const overrides = [{ option: '--port', path: ['listen', 'port'], value: '3' }];
    expect(loadConfig({ env, overrides }).listen).toEqual({ host: 'localhost', port: 3 });
  });

  it('are named in the message when they are wrong', () => {
    expect(refusal(() => loadConfig({ env: { ...base, SMART_GATEWAY_LISTEN_PORT: 'http' } }))).toBe(
      'SMART_GATEWAY_LISTEN_PORT: listen.port: must be a number.',
    );
    expect(refusal(() => loadConfig({ env: { ...base, SMART_GATEWAY_EHRS: '[{ id: a }]' } }))).toBe(
      'SMART_GATEWAY_EHRS:1: ehrs[0].secret: is required.',
    );
    expect(refusal(() => loadConfig({ env: {} }))).toMatch(/no configuration.*--config/);
  });

  it('get a warning when misspelt, while those that Kubernetes sets are left alone', () => {
    const env = {
      ...base,
      SMART_GATEWAY_PORT: 'tcp://10.0.0.1:80',
      SMART_GATEWAY_SERVICE_HOST: '10.0.0.1',
      SMART_GATEWAY_SERVICE_PORT: '80',
      SMART_GATEWAY_METRICS_PORT: 'tcp://10.0.0.2:9464',
    };
    expect(loadConfig({ env }).metrics).toBeUndefined();
    expect(misspeltVariables(env)).toEqual([]);
    expect(misspeltVariables({ SMART_GATEWAY_PUBLICURL: 'x' })).toEqual([
      expect.stringContaining('SMART_GATEWAY_PUBLIC_URL?'),
    ]);
  });
});

describe('a relative path', () => {
  it("starts at the file's folder, or at the working directory when it comes from a variable", () => {
    const text = `${UPSTREAM}policies: rules\naudit: { file: logs/audit }`;
    const { config, folder } = load(text, {}, { 'rules/a.yaml': '' });
    expect(config).toMatchObject({
      dataDir: join(folder, 'data'),
      policies: join(folder, 'rules'),
      audit: { file: join(folder, 'logs/audit') },
    });
    expect(load(UPSTREAM, { SMART_GATEWAY_DATA_DIR: 'state' }).config.dataDir).toBe(resolve('state'));
  });
});

describe('a variable that holds a section', () => {
  it.each([
    ['CLIENTS', 'clients', 'clients:\n  - { id: a }'],
    ['UPSTREAM_BASIC', 'basic', 'basic: { username: a, password: b }'],
  ])('is told to leave out its own key: %s', (name, key, text) => {
    expect(refusal(() => load(UPSTREAM, { [`SMART_GATEWAY_${name}`]: text }))).toContain(`Remove "${key}:"`);
  });

  it('may use that name where any name is allowed', () => {
    const { config } = load(UPSTREAM, { SMART_GATEWAY_UPSTREAM_HEADERS: '{ headers: a }' });
    expect(config.upstream.headers).toEqual({ headers: 'a' });
  });
});
