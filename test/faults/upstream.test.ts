import type { RequestListener } from 'node:http';
import { afterAll, afterEach, beforeAll, describe, expect, it } from 'vitest';
import { observationOf, seedPatients } from '../legacy/records.ts';
import { APP_ORIGIN, startTestGateway, type TestGateway, type Tokens } from '../support/gateway.ts';
import { startMemoryServer } from '../upstreams/memory.ts';
import { expectOutcome, startFaultyServer, statusOf, type FaultyServer } from './faulty-server.ts';

const LEAK = 'text-of-the-upstream';
const HTML = `<html><body>${LEAK}</body></html>`;
const MY_PATIENTS = `
  version: 1
  operations: ['Patient/{id}/$everything']
  rules:
    - { id: all, effect: allow, who: { client: [app] }, resources: ['*'], actions: [read, search, create, update, delete], patients: any }
    - { id: mine, effect: allow, who: { client: [research] }, resources: ['*'], actions: [read], patients: 'active:missing=true' }`;

let memory: Awaited<ReturnType<typeof startMemoryServer>>;
let front: FaultyServer;
let gateway: TestGateway;
let own: string;
let other: string;
let token: Tokens;
let panelToken: Tokens;

beforeAll(async () => {
  memory = await startMemoryServer();
  front = await startFaultyServer(memory.url);
  [own, other] = await seedPatients(memory.url);
  const config = { limits: { upstreamTimeoutSeconds: 4 }, relationshipCacheSeconds: 0 };
  gateway = await startTestGateway({ upstream: front.url, config, policy: MY_PATIENTS });
  token = await gateway.launch({ user: 'Practitioner/dr1', patient: own, scope: 'patient/*.cruds' });
  panelToken = await gateway.launch({ user: 'Practitioner/dr1', scope: 'user/*.rs', client: 'research' });
});
afterEach(() => void (front.fault = undefined));
afterAll(async () => {
  await gateway.close();
  await Promise.all([front.close(), memory.close()]);
});

const call = (path: string, method = 'GET', body?: object) =>
  gateway.fhir(token, path, { method, body, headers: { origin: APP_ORIGIN } });

function oneOfEachKind(): Promise<Response>[] {
  const entry = [{ resource: observationOf(own), request: { method: 'POST', url: 'Observation' } }];
  return [
    call(`Observation/${own}-0`),
    call('Observation'),
    call(`Observation/${own}-0/_history`),
    call(`Patient/${own}/$everything`),
    call('Observation', 'POST', observationOf(own)),
    call(`Observation/${own}-1`, 'PUT', { ...observationOf(own), id: `${own}-1` }),
    call('', 'POST', { resourceType: 'Bundle', type: 'transaction', entry }),
    gateway.fhir(panelToken, `Observation/${own}-0`, { headers: { origin: APP_ORIGIN } }),
  ];
}

async function expectCleanFailures(status: number, { binaryToo = true } = {}): Promise<void> {
  const before = gateway.auditRecords().length;
  const failing = [
    ...oneOfEachKind(),
    call(`Observation/${own}-2`, 'DELETE'),
    ...(binaryToo ? [call('Binary/any')] : []),
  ];
  for (const answer of await Promise.all(failing)) {
    expect(answer.headers.get('access-control-allow-origin')).toBe(APP_ORIGIN);
    expect(answer.headers.get('location')).toBeNull();
    const text = await expectOutcome(answer, status).catch((error) =>
      expect.fail(`${answer.url}: ${error.message} ${error.actual}`),
    );
    expect(text).not.toMatch(new RegExp(`${LEAK}|${new URL(front.url).host}`));
  }
  const records = gateway.auditRecords().slice(before);
  for (const { interaction, verdict, status: recorded } of records) {
    // These two need the stored resource to be judged, and so were never sent.
    const expected = interaction === 'update' || interaction === 'delete' ? 'deny' : 'allow';
    expect({ interaction, verdict, recorded }).toEqual({ interaction, verdict: expected, recorded: status });
  }
  expect(records.map(({ interaction }) => interaction)).toEqual(expect.arrayContaining(['read', 'create', 'delete']));
  expect(JSON.stringify(gateway.logLines())).not.toMatch(new RegExp(`${LEAK}|${own}`));
}

async function expectResumed(): Promise<void> {
  front.fault = undefined;
  await expect.poll(front.unfinished).toBe(0);
  expect(await Promise.all(oneOfEachKind().map(statusOf))).toEqual([200, 200, 200, 200, 201, 200, 200, 200]);
}

const FHIR = { 'content-type': 'application/fhir+json' };
const sending =
  (status: number, body: string, headers: Record<string, string> = FHIR): RequestListener =>
  (_, response) =>
    response.writeHead(status, headers).end(body);

describe('a failing upstream gives every kind of request a clean 5xx, and service resumes by itself', () => {
  it('when it is down, and readiness follows', async () => {
    const ready = () => statusOf(fetch(`${gateway.url}/readyz`));
    await front.close();
    await expectCleanFailures(502);
    await expect.poll(ready).toBe(503);
    expect(await statusOf(fetch(`${gateway.url}/healthz`))).toBe(200);
    await front.reopen();
    await expectResumed();
    await expect.poll(ready).toBe(200);
  });

  it.each<[string, number, RequestListener]>([
    ['hangs', 504, () => undefined],
    ['stalls in mid-body', 504, (_, response) => response.writeHead(200, FHIR).write('{"resourceType":')],
    ['resets at once', 502, (request) => request.socket.resetAndDestroy()],
    [
      'resets in mid-body',
      502,
      (request, response) =>
        response.writeHead(200, FHIR).write(`{"id":"${LEAK}"`, () => request.socket.resetAndDestroy()),
    ],
    ['does not speak HTTP', 502, (request) => request.socket.end(`${LEAK}\r\n\r\n`)],
    ['sends an HTML 500', 502, sending(500, HTML, { 'content-type': 'text/html' })],
    ['sends an HTML 503', 503, sending(503, HTML, { 'content-type': 'text/html' })],
    ['sends an HTML 404', 502, sending(404, HTML, { 'content-type': 'text/html' })],
    ["refuses the gateway's credentials", 502, sending(401, '', { 'www-authenticate': 'Basic' })],
    [
      'redirects',
      502,
      (request, response) => sending(307, '', { location: memory.url + request.url!.slice(5) })(request, response),
    ],
    ['sends JSON that is cut short', 502, sending(200, `{"resourceType":"Observation","id":"${LEAK}`)],
    ['sends JSON that is no resource', 502, sending(200, `["${LEAK}"]`)],
  ])('when it %s', async (_, status, fault) => {
    front.fault = fault;
    await expectCleanFailures(status);
    await expectResumed();
  });

  it('says that the server failed, without its words', async () => {
    front.fault = sending(500, JSON.stringify({ resourceType: 'OperationOutcome', issue: [{ diagnostics: LEAK }] }));
    const text = await expectOutcome(call(`Observation/${own}-0`), 502);
    expect(text).toContain('The FHIR server failed');
    expect(text).not.toContain(LEAK);
    await expectResumed();
  });

  it('when it sends an HTML login page as 200', async () => {
    front.fault = sending(200, HTML, { 'content-type': 'text/html' });
    await expectCleanFailures(502, { binaryToo: false });
    // That is just how an HTML Binary looks, and one with no security context is nobody's.
    expect(await expectOutcome(call('Binary/any'), 404)).not.toContain(LEAK);
    await expectResumed();
  });

  it('issues no code for a patient whom it cannot look up', async () => {
    const launch = () =>
      gateway.launch({ user: 'Practitioner/dr1', patient: own, scope: 'patient/*.rs', client: 'research' });
    front.fault = sending(500, HTML);
    await expect(launch()).rejects.toThrow(/answered 50[23]|temporarily_unavailable/);
    front.fault = undefined;
    expect((await launch()).patient).toBe(own);
  });
});

describe('the audit of a failure', () => {
  const put = () => ({ ...observationOf(own), id: `${own}-1` });
  const transaction = () => ({
    resourceType: 'Bundle',
    type: 'transaction',
    entry: [{ resource: put(), request: { method: 'PUT', url: `Observation/${own}-1` } }],
  });

  async function recordsOf(path: string, method?: string, body?: object, status = 502) {
    const before = gateway.auditRecords().length;
    await expectOutcome(call(path, method, body), status);
    return gateway.auditRecords().slice(before);
  }

  it('names what a write that was sent may have changed, alone or in a transaction', async () => {
    front.fault = (request, response) =>
      (request.method === 'GET' ? front.relay : sending(500, HTML))(request, response);
    const sent = { interaction: 'update', resourceId: `${own}-1`, patients: [own], rule: 'all', verdict: 'allow' };
    expect(await recordsOf(`Observation/${own}-1`, 'PUT', put())).toMatchObject([sent]);
    expect(await recordsOf('', 'POST', transaction())).toMatchObject([
      { ...sent, entry: 0, status: 502 },
      { interaction: 'transaction', verdict: 'allow' },
    ]);
  });

  it('does not call a write allowed whose checks could not finish', async () => {
    front.fault = sending(500, HTML);
    expect(await recordsOf(`Observation/${other}-0`, 'DELETE')).toMatchObject([{ verdict: 'deny' }]);
    expect(await recordsOf('', 'POST', transaction())).toMatchObject([{ verdict: 'deny' }, { verdict: 'deny' }]);
  });

  it('tells a write that the upstream refused from one whose lookup it refused', async () => {
    const busy = sending(429, JSON.stringify({ resourceType: 'OperationOutcome', issue: [] }));
    front.fault = busy;
    expect(await recordsOf(`Observation/${other}-0`, 'DELETE', undefined, 429)).toMatchObject([{ verdict: 'deny' }]);
    front.fault = (request, response) => (request.method === 'GET' ? front.relay : busy)(request, response);
    expect(await recordsOf(`Observation/${own}-1`, 'PUT', put(), 429)).toMatchObject([{ verdict: 'allow' }]);
  });

  it('counts what it kept back from an upstream that ignored the narrowing', async () => {
    const entry = [{ resource: { ...observationOf(other), id: 'theirs' }, search: { mode: 'match' } }];
    front.fault = sending(200, JSON.stringify({ resourceType: 'Bundle', type: 'searchset', entry }));
    expect(await recordsOf('Observation')).toMatchObject([{ returned: 0, withheld: 1, reason: 'upstream-fault' }]);
  });
});
