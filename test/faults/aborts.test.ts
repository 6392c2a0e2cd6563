import { connect, type Socket } from 'node:net';
import { Readable } from 'node:stream';
import { afterAll, afterEach, beforeAll, describe, expect, it } from 'vitest';
import { seedPatients } from '../legacy/records.ts';
import { startTestGateway, type TestGateway, type Tokens } from '../support/gateway.ts';
import { startMemoryServer } from '../upstreams/memory.ts';
import { startFaultyServer, statusOf, type FaultyServer } from './faulty-server.ts';

const CLIENTS = 12;
const PDF = { 'content-type': 'application/pdf' };

let memory: Awaited<ReturnType<typeof startMemoryServer>>;
let front: FaultyServer;
let gateway: TestGateway;
let patient: string;
let token: Tokens;

beforeAll(async () => {
  memory = await startMemoryServer();
  front = await startFaultyServer(memory.url);
  [patient] = await seedPatients(memory.url);
  // No deadline comes to the rescue, and a few lost connections would stop all service.
  const config = { limits: { upstreamTimeoutSeconds: 600 }, upstream: { connections: 2 } };
  gateway = await startTestGateway({ upstream: front.url, config });
  token = await gateway.backendToken('system/*.cruds');
});
afterEach(async () => {
  front.fault = undefined;
  await expect.poll(front.unfinished).toBe(0);
  expect(await statusOf(gateway.fhir(token, `Patient/${patient}`))).toBe(200);
});
afterAll(async () => {
  await gateway.close();
  await Promise.all([front.close(), memory.close()]);
});

/** Clients that send this much of a request, and read nothing. */
function clients(line: string, rest = '\r\n'): Socket[] {
  return Array.from({ length: CLIENTS }, () => {
    const socket = connect(gateway.port, '127.0.0.1').on('error', () => undefined);
    socket.write(`${line} HTTP/1.1\r\nHost: gateway\r\nAuthorization: Bearer ${token.access_token}\r\n${rest}`);
    return socket;
  });
}

const abort = (sockets: Socket[]) =>
  sockets.forEach((socket, index) => (index % 2 ? socket.destroy() : socket.resetAndDestroy()));

/** Serves the details of a Binary, and leaves its content to `send`. */
function binaryContent(send: NonNullable<FaultyServer['fault']>): void {
  const securityContext = { reference: `Patient/${patient}` };
  const details = JSON.stringify({
    resourceType: 'Binary',
    id: 'scan',
    contentType: 'application/pdf',
    securityContext,
  });
  front.fault = (request, response) => {
    if (request.url === '/fhir/Binary/scan') send(request, response);
    else if (request.url!.startsWith('/fhir/Binary/'))
      response.setHeader('content-type', 'application/fhir+json').end(details);
    else front.relay(request, response);
  };
}

function* megabytes(count: number) {
  const megabyte = Buffer.alloc(1024 * 1024);
  for (let i = 0; i < count; i++) yield megabyte;
}

describe('clients that go away leak no connection to the upstream', () => {
  it('while their reads are under way or queued', async () => {
    const held: (() => void)[] = [];
    front.fault = (request, response) => held.push(() => front.relay(request, response));
    const before = gateway.auditRecords().length;
    const sockets = clients(`GET /fhir/Patient/${patient}`);
    await expect.poll(() => held.length).toBe(2);
    abort(sockets);
    front.fault = undefined;
    for (const release of held) release();
    await expect.poll(() => gateway.auditRecords().length - before).toBeGreaterThanOrEqual(2);
  });

  it('in the middle of a Binary download, which meanwhile starves no read', async () => {
    let downloads = 0;
    binaryContent((_, response) => {
      downloads++;
      Readable.from(megabytes(1024), { objectMode: false }).pipe(response.writeHead(200, PDF));
    });
    const sockets = clients('GET /fhir/Binary/scan');
    await expect.poll(() => downloads).toBe(CLIENTS);
    expect(await statusOf(gateway.fhir(token, `Patient/${patient}`))).toBe(200);
    expect(front.unfinished()).toBeGreaterThanOrEqual(CLIENTS);
    abort(sockets);
  });

  it('before a Binary download has begun', async () => {
    const held: (() => void)[] = [];
    binaryContent((_, response) => held.push(() => response.writeHead(200, PDF).write('never ends')));
    const sockets = clients('GET /fhir/Binary/scan');
    await expect.poll(() => held.length).toBe(CLIENTS);
    abort(sockets);
    await statusOf(fetch(`${gateway.url}/healthz`));
    for (const release of held) release();
  });

  it('in the middle of a Binary upload, of which nothing is stored', async () => {
    const sockets = clients('POST /fhir/Binary', 'Content-Type: application/pdf\r\nContent-Length: 9999\r\n\r\nhalf');
    await expect.poll(front.unfinished).toBe(CLIENTS);
    abort(sockets);
    await expect.poll(front.unfinished).toBe(0);
    expect(await (await fetch(`${memory.url}/Binary?_summary=count`)).json()).toMatchObject({ total: 0 });
  });

  it('when they asked for the headers of a Binary alone', async () => {
    binaryContent((_, response) => response.writeHead(200, PDF).write('never ends'));
    expect(await statusOf(gateway.fhir(token, 'Binary/scan', { method: 'HEAD' }))).toBe(200);
  });
});

describe('a Binary that the upstream breaks off', () => {
  it('reaches the app as broken, never as a shorter whole', async () => {
    let breakOff!: () => void;
    binaryContent((request, response) => {
      response.writeHead(200, PDF).write('the first half');
      breakOff = () => request.socket.resetAndDestroy();
    });
    const answer = await gateway.fhir(token, 'Binary/scan');
    breakOff();
    await expect(answer.arrayBuffer()).rejects.toThrow();
  });
});
