import { describe, expect, it } from 'vitest';
import { parse } from 'yaml';
import { load, refusal, UPSTREAM } from './files.ts';

const CLEAN = `publicUrl: https://gateway.example/smart
listen:
  port: 8443
upstream:
  url: http://127.0.0.1:8090/fhir
dataDir: /var/lib/gateway
allowPlainHttp: false
clients:
  - id: chart
    name: Courbe de croissance à 100 %
    redirectUris: [https://apps.example/]
    scopes: [launch, patient/*.rs]
`;
const utf16 = (text: string) => Buffer.from(text, 'utf16le');

describe('a configuration as people save it', () => {
  it.each<[string, string | Buffer]>([
    ['a byte-order mark', `\uFEFF${CLEAN}`],
    ['UTF-16 LE', utf16(`\uFEFF${CLEAN}`)],
    ['UTF-16 BE', utf16(`\uFEFF${CLEAN}`).swap16()],
    ['UTF-16 with no mark', utf16(CLEAN)],
    ['CRLF', CLEAN.replaceAll('\n', '\r\n')],
    ['CR', CLEAN.replaceAll('\n', '\r')],
    ['tabs after colons and at line ends', CLEAN.replaceAll(': ', ':\t').replaceAll('\n', '\t\n')],
    ['JSON indented with tabs', JSON.stringify(parse(CLEAN), null, '\t')],
    ['a document marker', `---\n${CLEAN}`],
    [
      'trailing slashes',
      CLEAN.replace('/smart', '/smart/').replace('/fhir', '/fhir//').replace('lib/gateway', 'lib/gateway/'),
    ],
    ['scopes as one string', CLEAN.replace('[launch, patient/*.rs]', 'launch  patient/*.rs')],
    ['a quoted number, and no for false', CLEAN.replace('8443', '"8443"').replace('false', 'no')],
    ['sections with nothing under them', `${CLEAN}users:\n  # - id: ann\nlimits:\nmetrics:\n`],
    ['a merge key', CLEAN.replace('  port: 8443', '  <<: { port: 1, host: 127.0.0.1 }\n  port: 8443')],
  ])('reads the same with %s', (_, saved) => {
    const { config } = load(saved);
    expect(config).toEqual(load(CLEAN).config);
    expect(config.clients[0]).toMatchObject({
      name: 'Courbe de croissance à 100 %',
      scopes: ['launch', 'patient/*.rs'],
    });
  });

  it.each(['007', '1e3', '1.10', '0x1F', '12345678901234567890123', 'true', '.inf'])(
    'keeps the id and secret %s as written',
    (id) => {
      expect(load(`${UPSTREAM}ehrs: [{ id: ${id}, secret: ${id} }]`).config.ehrs[0]).toMatchObject({ id, secret: id });
    },
  );

  it.each<[string, string | Buffer, RegExp]>([
    ['tabs as indentation', CLEAN.replace('  port', '\tport'), /^gateway.yaml:3: .*tab.*Indent with spaces/],
    ['a legacy code page', Buffer.from(CLEAN, 'latin1'), /^gateway.yaml:10: .*Save it as UTF-8/],
    ['curly quotes', CLEAN.replace('chart', '“chart”'), /^gateway.yaml:9: clients\[0\].id: .*curly quotes/],
    ['a Markdown fence', '```yaml\n' + CLEAN + '```', /^gateway.yaml:1: has a Markdown code fence/],
    ['a // comment', `// ours\n${JSON.stringify(parse(CLEAN), null, 2)}`, /^gateway.yaml:1: .*Start a comment with #/],
    ['no-break spaces', CLEAN.replace('  port', '\u00a0\u00a0port'), /^gateway.yaml:3: .*no-break/],
    [
      'a brace in a [ ] list',
      CLEAN.replace('apps.example/]', 'apps.example/{id}]'),
      /^gateway.yaml:11: .*Put the value in quotes/,
    ],
    ['a key written twice', `${CLEAN}listen: {}\n`, /^gateway.yaml:13: listen: is written twice, here and on line 2/],
    [
      'a misspelt key',
      CLEAN.replace('redirectUris', 'redirect_uri'),
      /:11: clients\[0\].redirect_uri: .*Did you mean "redirectUris"/,
    ],
    ['a key indented too little', CLEAN.replace('  port', 'port'), /:3: port: .*Indent it under listen/],
    ['a misspelt value', `${CLEAN}    type: publik\n`, /:13: clients\[0\].type: .*Did you mean "public"/],
    ['text for a number', CLEAN.replace('8443', 'https'), /:3: listen.port: must be a number/],
    ['a port out of range', CLEAN.replace('8443', '84430'), /:3: listen.port: must be at most 65535/],
    [
      'one value for a list',
      CLEAN.replace('[https://apps.example/]', 'https://apps.example/'),
      /:11: .*must be a list/,
    ],
    ['no upstream', 'listen: { port: 1 }', /^gateway.yaml:1: upstream.url: is required/],
    ['nothing in it', '', /^gateway.yaml:1: upstream.url: is required/],
    ['a list at the top', '- a', /^gateway.yaml:1: must be a mapping/],
    ['an empty store', `${CLEAN}store:\n`, /:13: store: must be a Redis URL/],
    ['a second document', `${CLEAN}---\nlisten: {}\n`, /:13: starts a second YAML document/],
    ['an alias of itself', 'a: &a [*a]', /:1: is nested or repeated without end/],
    ['a __proto__ key', `${CLEAN}__proto__: { store: x }\n`, /:13: __proto__: is not a known key/],
    ['a missing policy folder', `${CLEAN}policies: ./rules\n`, /:13: policies: rules does not exist/],
  ])('names the cause for %s', (_, saved, message) => {
    expect(refusal(() => load(saved))).toMatch(message);
  });

  it('lists every problem at once, in the order of the file', () => {
    const lines = refusal(() => load(`${CLEAN.replace('8443', 'x')}polices: a\n`)).split('\n');
    expect(lines.map((line) => line.split(': ', 2).join(' '))).toEqual([
      'gateway.yaml:3 listen.port',
      'gateway.yaml:13 polices',
    ]);
  });

  it.each([
    'ehrs: [{ id: a, secret: *hunter2 }]',
    'ehrs: [{ id: a, secret: !hunter2 }]',
    'ehrs: [{ id: a, secret: @hunter2 }]',
    'ehrs: [{ id: a, secret: "hunter2\\q" }]',
    'ehrs: [{ id: a, secret: "a"hunter2 }]',
    'ehrs: [{ id: a, secret: "hunter2 }]',
    'ehrs: [{ id: a, secret: ab,hunter2 }]',
    'ehrs: [{ id: a, secret:hunter2 }]',
    'ehrs: [{ id: a, secret: hunter2é }]',
    'ehrs: [{ id: a, secret: "${hunter2!}" }]',
    'ehrs:\n  - id: a\n    secret: |hunter2',
    'store: redis://:hunter2#@host',
    'publicUrl: https://me:hunter2@host',
    'clients: [{ id: a, redirectUris: [https://a.example], scopes: "${SECRET}" }]',
  ])('does not repeat the secret in %s', (line) => {
    const message = refusal(() => load(UPSTREAM + line, { SECRET: 'hunter2-hunter2' }));
    expect(message).toMatch(/^gateway.yaml:\d: /);
    expect(message).not.toContain('hunter2');
  });
});
