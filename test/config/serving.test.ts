import { describe, expect, it } from 'vitest';
import { publicUrlOf } from '../../src/config/server-schema.ts';
import { createAuthority } from '../upstream/certificates.ts';
import { load, refusal, UPSTREAM } from './files.ts';

describe('the public URL', () => {
  it.each([
    ['', 'http://127.0.0.1:8080'],
    ['listen: { host: 0.0.0.0, port: 80 }', 'http://127.0.0.1'],
    ['listen: { host: "::1" }', 'http://[::1]:8080'],
    ['publicUrl: http://app.localhost:1', 'http://app.localhost:1'],
    ['publicUrl: HTTPS://Gateway.example:443/Smart/', 'https://gateway.example/Smart'],
    ['publicUrl: http://gateway.example\nallowPlainHttp: true', 'http://gateway.example'],
  ])('for "%s" is %s', (text, url) => {
    expect(publicUrlOf(load(UPSTREAM + text).config)).toBe(url);
  });

  it.each([
    'publicUrl: http://gateway.example',
    'publicUrl: http://127.0.0.1.example',
    'publicUrl: http://localhost.example',
    'listen: { host: 192.0.2.1 }',
  ])('may not be plain HTTP off loopback by accident: %s', (text) => {
    expect(refusal(() => load(UPSTREAM + text))).toMatch(/^gateway.yaml:2: .*allowPlainHttp: true/);
  });

  it.each(['gateway.example', 'https://a.example/?x=1', 'https://a.example/:id', 'https://0.0.0.0'])(
    'cannot be %s',
    (url) => {
      expect(refusal(() => load(`${UPSTREAM}publicUrl: ${url}`))).toMatch(/^gateway.yaml:2: publicUrl: must [^\n]*$/);
    },
  );
});

describe('settings for serving', () => {
  const { cert, key } = createAuthority().issue('localhost');
  const TLS = `${UPSTREAM}tls:\n  cert: cert.pem\n  key: key.pem\n`;

  it('take a certificate with its key, and then default to https', () => {
    expect(publicUrlOf(load(TLS, {}, { 'cert.pem': cert, 'key.pem': key }).config)).toBe('https://127.0.0.1:8080');
  });

  it.each<[Record<string, string>, RegExp]>([
    [{ 'key.pem': key }, /:3: tls.cert: cert.pem does not exist/],
    [{ 'cert.pem': key, 'key.pem': cert }, /:3: tls.cert: cert.pem holds no PEM certificate/],
    [{ 'cert.pem': cert, 'key.pem': cert }, /:4: tls.key: key.pem holds no PEM private key/],
    [{ 'cert.pem': cert, 'key.pem': createAuthority().issue('localhost').key }, /:4: tls.key: .*is not the key of/],
  ])('name the TLS file that is wrong (%#)', (files, message) => {
    expect(refusal(() => load(TLS, {}, files))).toMatch(message);
  });

  it.each([
    [`${TLS}publicUrl: http://localhost`, /publicUrl: is http, but tls is set/],
    [`${UPSTREAM}metrics: { port: 8080 }`, /metrics.port: must differ/],
    [`${UPSTREAM}trustProxy: [10.0.0.0/33]`, /trustProxy: must be/],
    [`${UPSTREAM}listen: { host: "localhost:80" }`, /listen.host: .*no port/],
  ])('refuse what cannot work (%#)', (text, message) => {
    expect(refusal(() => load(text))).toMatch(message);
  });
});
