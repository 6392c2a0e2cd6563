import { once } from 'node:events';
import { connect, type AddressInfo, type Socket } from 'node:net';
import { join } from 'node:path';
import { createServer, type TlsOptions } from 'node:tls';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { folderWith } from '../config/files.ts';
import { statusOf, useClinic, VISIT } from '../server/clinic.ts';
import { runCli, serveCli } from '../support/cli.ts';
import { writeGatewayFiles } from '../support/gateway-files.ts';
import { available } from '../support/prerequisites.ts';
import { startRedis, type TestRedis } from '../support/redis.ts';
import { createAuthority } from '../upstream/certificates.ts';

describe.runIf(available('redis'))('rediss://', () => {
  const clinic = useClinic();
  const authority = createAuthority();
  let redis: TestRedis;
  let env: Record<string, string>;

  beforeAll(async () => {
    redis = await startRedis();
    env = { NODE_EXTRA_CA_CERTS: join(folderWith({ 'ca.pem': authority.cert }), 'ca.pem') };
  });
  afterAll(() => redis.close());

  /** Ends TLS in front of Redis, as hosted services do. Not every redis-server is built with TLS. */
  async function front(options: TlsOptions = {}) {
    const names: unknown[] = [];
    const server = createServer({ ...authority.issue('localhost'), ...options }, (socket) => {
      names.push(socket.servername);
      const behind = connect(Number(new URL(redis.url).port), '127.0.0.1');
      for (const side of [socket, behind] as Socket[]) side.on('error', () => undefined);
      socket.once('close', () => behind.destroy());
      socket.pipe(behind).pipe(socket);
    }).listen(0, '127.0.0.1');
    await once(server, 'listening');
    onTestFinished(() => void server.close());
    return { names, port: (server.address() as AddressInfo).port };
  }
  const fileFor = (store: string) => writeGatewayFiles({ upstream: clinic.url, config: { store } }).configFile;
  const complaint = async (store: string, variables = env) =>
    (await runCli(['keys', 'list', '--config', fileFor(store)], { env: variables })).stderr;

  it.each([
    ['localhost', 'localhost'],
    ['127.0.0.1', false],
  ])('serves from a Redis at %s, with the SNI %s', async (host, name) => {
    const { port, names } = await front();
    const gateway = await serveCli(['--config', fileFor(`rediss://${host}:${port}/2`)], { env });
    onTestFinished(async () => void (await gateway.stop()));
    expect(await statusOf(gateway.fhir(await gateway.launch(VISIT), 'Patient/p1'))).toBe(200);
    expect(names).toEqual([name]);
  });

  it('refuses a certificate of an unknown authority, or for another name', async () => {
    expect(await complaint(`rediss://localhost:${(await front()).port}`, {})).toContain('NODE_EXTRA_CA_CERTS');
    const { port } = await front(authority.issue('other.example'));
    expect(await complaint(`rediss://localhost:${port}`)).toContain('does not match');
  });

  it('says when Redis wants a client certificate', async () => {
    const { port } = await front({ requestCert: true });
    expect(await complaint(`rediss://localhost:${port}`)).toMatch(/certificate required\. .*tls-auth-clients no/);
  });

  it('says when the scheme may be wrong', async () => {
    expect(await complaint(`redis://127.0.0.1:${(await front()).port}`)).toContain('write rediss://');
    expect(await complaint(redis.url.replace('redis:', 'rediss:'))).toContain('write redis://');
  });
});
