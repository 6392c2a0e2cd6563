import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect, type SecureVersion } from 'node:tls';
import { Agent, getGlobalDispatcher, setGlobalDispatcher } from 'undici';
import { describe, expect, it, onTestFinished } from 'vitest';
import { scratchFolder } from '../support/folders.ts';
import { smartCalls } from '../support/launch.ts';
import { createAuthority } from '../upstream/certificates.ts';
import { gatewayFor, jsonOf, nextLink, statusOf, useClinic, VISIT } from './clinic.ts';

const clinic = useClinic();

describe('TLS served directly', () => {
  const authority = createAuthority();

  function install(dir: string): string {
    const { cert, key } = authority.issue('localhost');
    writeFileSync(join(dir, 'cert.pem'), cert);
    writeFileSync(join(dir, 'key.pem'), key);
    return new X509Certificate(cert).fingerprint256;
  }

  async function startWithTls() {
    const dir = scratchFolder();
    const fingerprint = install(dir);
    const gateway = await gatewayFor({
      upstream: clinic.url,
      dir,
      config: { tls: { cert: 'cert.pem', key: 'key.pem' } },
    });
    async function handshake(version: SecureVersion = 'TLSv1.3') {
      // The client allows old ciphers, so that a refusal is the server's.
      const versions = { minVersion: version, maxVersion: version, ciphers: 'DEFAULT@SECLEVEL=0' };
      const socket = connect({ host: '127.0.0.1', port: gateway.port, ca: authority.cert, ...versions });
      await once(socket, 'secureConnect');
      const served = socket.getPeerCertificate().fingerprint256;
      socket.destroy();
      return served;
    }
    return { gateway, fingerprint, handshake };
  }

  it('carries a launch and a read, with a certificate that verifies', async () => {
    const { gateway } = await startWithTls();
    const previous = getGlobalDispatcher();
    setGlobalDispatcher(new Agent({ connect: { ca: authority.cert } }));
    onTestFinished(() => setGlobalDispatcher(previous));
    expect(gateway.url).toBe(`https://127.0.0.1:${gateway.port}`);
    expect(await statusOf(gateway.fhir(await gateway.launch(VISIT), 'Patient/p1'))).toBe(200);
    await expect(fetch(`http://127.0.0.1:${gateway.port}/healthz`)).rejects.toThrow();
  });

  it('takes TLS 1.2 and 1.3, and refuses 1.0 and 1.1', async () => {
    const { fingerprint, handshake } = await startWithTls();
    expect([await handshake('TLSv1.2'), await handshake('TLSv1.3')]).toEqual([fingerprint, fingerprint]);
    for (const version of ['TLSv1', 'TLSv1.1'] as const) {
      await expect(handshake(version)).rejects.toMatchObject({ code: 'ERR_SSL_TLSV1_ALERT_PROTOCOL_VERSION' });
    }
  });

  it('keeps the old certificate while its files disagree, and then takes the renewed one', async () => {
    const { gateway, fingerprint, handshake } = await startWithTls();
    writeFileSync(join(gateway.dir, 'cert.pem'), authority.issue('localhost').cert);
    await expect.poll(() => JSON.stringify(gateway.logLines())).toContain('is not the key of');
    expect(await handshake()).toBe(fingerprint);
    const renewed = install(gateway.dir);
    await expect.poll(handshake).toBe(renewed);
  });
});

describe('behind a proxy', () => {
  const publicUrl = 'https://api.example/smart';

  it.each([
    ['passes on', '/smart'],
    ['strips', ''],
  ])('works under a path prefix that the proxy %s', async (_, prefix) => {
    const gateway = await gatewayFor({ upstream: clinic.url, config: { publicUrl, trustProxy: ['127.0.0.0/8'] } });
    const dialled = `http://127.0.0.1:${gateway.port}${prefix}`;
    const calls = smartCalls(dialled, publicUrl);
    const tokens = await calls.launch(VISIT);
    const headers = {
      'x-forwarded-host': 'elsewhere.example',
      'x-forwarded-proto': 'http',
      'x-forwarded-prefix': '/x',
    };

    const discovery = await jsonOf(calls.fhir(undefined, '.well-known/smart-configuration', { headers }));
    expect(discovery.token_endpoint).toBe(`${publicUrl}/token`);
    const link = nextLink(await jsonOf(calls.fhir(tokens, 'Observation?_count=2', { headers })));
    expect(link.startsWith(`${publicUrl}/fhir`)).toBe(true);
    expect((await jsonOf(calls.fhir(tokens, link))).entry).toHaveLength(2);
    expect(await statusOf(fetch(`${dialled}/readyz`))).toBe(200);
  });

  it('serves only health outside the prefix to a caller that is no trusted proxy', async () => {
    const { port } = await gatewayFor({ upstream: clinic.url, config: { publicUrl } });
    const paths = ['/smart/fhir/metadata', '/fhir/metadata', '/healthz'];
    expect(await Promise.all(paths.map((path) => statusOf(fetch(`http://127.0.0.1:${port}${path}`))))).toEqual([
      200, 404, 200,
    ]);
  });

  it.each([
    [false, '203.0.113.7', '127.0.0.1'],
    [['10.0.0.0/8'], '203.0.113.7', '127.0.0.1'],
    [true, '198.51.100.1, 203.0.113.7:4711', '203.0.113.7'],
    [true, 'unknown', '127.0.0.1'],
    [['127.0.0.1', '10.0.0.0/8'], '198.51.100.1, [2001:db8::7]:4711, 10.1.2.3', '2001:db8::7'],
  ])('with trustProxy %j, takes X-Forwarded-For "%s" to mean %s', async (trustProxy, forwardedFor, address) => {
    const gateway = await gatewayFor({ upstream: clinic.url, config: { trustProxy } });
    const headers = { 'x-forwarded-for': forwardedFor };
    const form = await gateway.authorize(await gateway.saveLaunch(VISIT), VISIT);
    const tokens = await jsonOf(
      fetch(`${gateway.url}/token`, { method: 'POST', headers, body: new URLSearchParams(form) }),
    );
    await statusOf(gateway.fhir(tokens, 'Patient/p1', { headers }));
    expect(gateway.auditRecords().slice(-2)).toMatchObject([
      { event: 'grant', address },
      { event: 'fhir', address },
    ]);
  });
});
