import { createPrivateKey } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import type { RequestListener } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import type { TLSSocket } from 'node:tls';
import Provider from 'oidc-provider';
import { describe, expect, it } from 'vitest';
import { upstreamSchema } from '../../src/config/upstream-schema.ts';
import { scratchFolder } from '../support/folders.ts';
import { createAuthority } from './certificates.ts';
import { clientFor, get, serve } from './loopback.ts';

const authority = createAuthority();
const ok: RequestListener = (_, response) => response.end('ok');
const echo: RequestListener = (request, response) => response.end(JSON.stringify(request.headers));
const folder = scratchFolder();
let files = 0;

function saved(content: string): string {
  const path = join(folder, `${files++}.pem`);
  writeFileSync(path, content);
  return path;
}

describe('TLS to the upstream', () => {
  it('trusts a private authority only when it is configured', async () => {
    const { url } = await serve(ok, authority.issue('localhost'));
    await expect(clientFor({ url }).fetch(get())).rejects.toThrow('tls.caFile');
    const other = saved(createAuthority('Another').cert);
    await expect(clientFor({ url, tls: { caFile: other } }).fetch(get())).rejects.toThrow('tls.caFile');
    const upstream = clientFor({ url, tls: { caFile: saved(authority.cert) } });
    expect([(await upstream.fetch(get())).status, (await upstream.stream(get())).status]).toEqual([200, 200]);
  });

  it('checks the name in the certificate, which serverName can set', async () => {
    const { url } = await serve(ok, authority.issue('fhir.internal'));
    const caFile = saved(authority.cert);
    await expect(clientFor({ url, tls: { caFile } }).fetch(get())).rejects.toThrow('tls.serverName');
    await expect(clientFor({ url, tls: { caFile, serverName: 'x.internal' } }).fetch(get())).rejects.toThrow('name');
    expect((await clientFor({ url, tls: { caFile, serverName: 'fhir.internal' } }).fetch(get())).status).toBe(200);
  });

  it('shows its own certificate to a server that demands one, from an encrypted key too', async () => {
    const { url } = await serve(
      (request, response) => response.end((request.socket as TLSSocket).getPeerCertificate().subject.CN),
      { ...authority.issue('localhost'), ca: authority.cert, requestCert: true },
    );
    const caFile = saved(authority.cert);
    await expect(clientFor({ url, tls: { caFile } }).fetch(get())).rejects.toMatchObject({
      kind: 'unreachable',
      message: expect.stringContaining('tls.certFile'),
    });
    await expect(clientFor({ url: url.replace('https', 'http') }).fetch(get())).rejects.toThrow('wants https');

    const { cert, key } = authority.issue('gateway');
    const locked = createPrivateKey(key).export({
      type: 'pkcs8',
      format: 'pem',
      cipher: 'aes-256-cbc',
      passphrase: 'p',
    });
    const tls = { caFile, certFile: saved(cert), keyFile: saved(locked as string), passphrase: 'p' };
    expect((await clientFor({ url, tls }).fetch(get())).body.toString()).toBe('gateway');
  });

  it('names the key of a file that cannot be used, before any request', () => {
    const url = 'https://127.0.0.1/fhir';
    const mismatched = { certFile: saved(authority.issue('a').cert), keyFile: saved(authority.issue('b').key) };
    expect(() => clientFor({ url, tls: { caFile: join(folder, 'none') } })).toThrow(/tls\.caFile.*ENOENT/);
    expect(() => clientFor({ url, tls: { caFile: saved('hello') } })).toThrow(/tls\.caFile.*no PEM certificate/);
    expect(() => clientFor({ url, tls: mismatched })).toThrow(/tls\.keyFile.*not the key of/);
  });
});

describe('fixed credentials', () => {
  it('sends static headers and Basic credentials with every request', async () => {
    const { url } = await serve(echo);
    const upstream = clientFor({ url, headers: { 'X-Api-Key': 'k1\n' }, basic: { username: 'gw', password: 'pä:ss' } });
    const expected = { 'x-api-key': 'k1', authorization: `Basic ${Buffer.from('gw:pä:ss').toString('base64')}` };
    expect(JSON.parse((await upstream.fetch(get())).body.toString())).toMatchObject(expected);
    expect(JSON.parse(await text((await upstream.stream(get())).body))).toMatchObject(expected);
  });

  const basic = { username: 'a', password: 'b' };
  it.each([
    [{ url: 'localhost:8090/fhir' }, 'absolute http or https URL'],
    [{ url: 'http://me:secret@127.0.0.1/fhir' }, 'put them under `basic`'],
    [{ url: 'http://127.0.0.1/fhir?_format=json' }, 'no query'],
    [{ url: 'http://127.0.0.1/fhir/metadata' }, 'remove /metadata'],
    [{ headers: { 'a b': 'c' } }, 'not a valid header name'],
    [{ headers: { a: 'b\r\nc: d' } }, 'one line'],
    [{ headers: { 'Content-Length': '1' } }, 'set by the gateway'],
    [{ basic, headers: { Authorization: 'x' } }, 'one Authorization header'],
    [{ basic, oauth: { tokenUrl: 'http://127.0.0.1/t', clientId: 'a', clientSecret: 'b' } }, 'either basic or oauth'],
    [{ tls: { caFile: 'ca.pem' } }, 'no effect on an http URL'],
    [{ url: 'https://127.0.0.1', tls: { certFile: 'c.pem' } }, 'needs keyFile'],
  ])('refuses the settings %j', (settings, message) => {
    expect(upstreamSchema.safeParse({ url: 'http://127.0.0.1/fhir', ...settings }).error?.message).toContain(message);
  });
});

describe('OAuth client credentials', () => {
  /** A real authorization server under a private authority, and a FHIR server that takes only its live tokens. */
  async function protectedServer({ lifetime = 600, method = 'basic' } = {}) {
    const tokens: string[] = [];
    const server = await serve((...call) => callback(...call), authority.issue('localhost'));
    const { origin } = new URL(server.url);
    const provider = new Provider(origin, {
      clients: [
        {
          client_id: 'gateway',
          client_secret: 's3 +cret',
          grant_types: ['client_credentials'],
          token_endpoint_auth_method: `client_secret_${method}` as 'client_secret_basic',
          redirect_uris: [],
          response_types: [],
        },
      ],
      scopes: ['fhir'],
      features: { clientCredentials: { enabled: true }, devInteractions: { enabled: false } },
      ttl: { ClientCredentials: lifetime },
    });
    provider.on('client_credentials.saved', ({ jti }) => tokens.push(jti));
    const callback = provider.callback();
    const { url } = await serve(async (request, response) => {
      const token = await provider.ClientCredentials.find(request.headers.authorization?.slice('Bearer '.length) ?? '');
      const allowed = token?.scope === 'fhir' && request.url !== '/fhir/never';
      response.writeHead(allowed ? 200 : 401).end(await text(request));
    });
    const oauth = { tokenUrl: `${origin}/token`, clientId: 'gateway', clientSecret: 's3 +cret', scope: 'fhir', method };
    return { provider, tokens, server, settings: { url, oauth, tls: { caFile: saved(authority.cert) } } };
  }

  it.each(['basic', 'post'])('gets one token by %s for many requests at once', async (method) => {
    const { settings, tokens } = await protectedServer({ method });
    const upstream = clientFor(settings);
    const answers = await Promise.all(Array.from({ length: 20 }, () => upstream.fetch(get())));
    expect([...new Set(answers.map(({ status }) => status)), tokens.length]).toEqual([200, 1]);
  });

  it('renews the token as it runs out, with no request failing', async () => {
    const { settings, tokens } = await protectedServer({ lifetime: 2 });
    const upstream = clientFor(settings);
    const statuses = new Set<number>();
    await expect
      .poll(async () => statuses.add((await upstream.fetch(get())).status) && tokens.length)
      .toBeGreaterThan(1);
    expect([...statuses]).toEqual([200]);
  });

  it('replaces a token that was revoked, and sends the body again', async () => {
    const { settings, tokens, provider } = await protectedServer();
    const upstream = clientFor(settings);
    await upstream.fetch(get());
    await (await provider.ClientCredentials.find(tokens[0]!))!.destroy();
    const answer = await upstream.fetch({ method: 'POST', target: '/Patient', headers: {}, body: 'kept' });
    expect([answer.status, answer.body.toString(), tokens.length]).toEqual([200, 'kept', 2]);
  });

  it('hands on a 401 that a new token does not cure, without a token request for each', async () => {
    const { settings, tokens } = await protectedServer();
    const upstream = clientFor(settings);
    for (let i = 0; i < 20; i++) expect((await upstream.fetch(get('/never'))).status).toBe(401);
    expect(tokens.length).toBeLessThan(15);
  });

  it('names the cause of a refused secret, and not the secret', async () => {
    const { settings } = await protectedServer({ method: 'post' });
    const upstream = clientFor({ ...settings, oauth: { ...settings.oauth, clientSecret: 'mistyped' } });
    const failure = await upstream.fetch(get()).catch((error) => error);
    expect(failure).toMatchObject({ kind: 'unreachable', message: expect.stringMatching(/tokenUrl.*invalid_client/) });
    expect(JSON.stringify([failure, failure.stack, failure.cause])).not.toContain('mistyped');
  });

  it('says what to set when the token endpoint is not trusted', async () => {
    const { settings } = await protectedServer();
    await expect(clientFor({ ...settings, tls: undefined }).fetch(get())).rejects.toThrow(/tokenUrl.*tls\.caFile/);
  });

  it('resumes when the token endpoint is back', async () => {
    const { settings, server } = await protectedServer();
    const upstream = clientFor(settings);
    await server.close();
    await expect(upstream.fetch(get())).rejects.toThrow(/tokenUrl.*ECONNREFUSED/);
    await server.reopen();
    await expect.poll(async () => (await upstream.fetch(get())).status).toBe(200);
  });
});
