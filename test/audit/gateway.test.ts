import { mkdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { json } from 'node:stream/consumers';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { expectOutcome, statusOf } from '../faults/faulty-server.ts';
import { observationOf, seedPatients } from '../legacy/records.ts';
import { EHR, startTestGateway, type TestGateway } from '../support/gateway.ts';
import { serve } from '../upstream/loopback.ts';
import { startMemoryServer } from '../upstreams/memory.ts';
import { recordsIn } from './trail.ts';

let memory: Awaited<ReturnType<typeof startMemoryServer>>;
let own: string;
let other: string;

beforeAll(async () => {
  memory = await startMemoryServer();
  [own, other] = await seedPatients(memory.url);
});
afterAll(() => memory.close());

async function start(audit: object = {}) {
  const gateway = await startTestGateway({ upstream: memory.url, config: { audit } });
  onTestFinished(() => gateway.close());
  const launch = () =>
    gateway.launch({ user: 'Practitioner/dr1', patient: own, scope: 'patient/*.crs offline_access' });
  return { gateway, launch, token: await launch() };
}

async function blockAuditFile(gateway: TestGateway): Promise<void> {
  rmSync(gateway.auditFile);
  mkdirSync(gateway.auditFile);
  await gateway.reload();
}

describe("a running gateway's audit", () => {
  it('has one record for each decision by the time it is answered: who, which app, which patients, what and why', async () => {
    const { gateway, token } = await start();
    async function recordOf(answer: Promise<Response>) {
      const requestId = (await answer).headers.get('x-request-id');
      const records = gateway.auditRecords().filter((record) => record.requestId === requestId);
      expect(records).toHaveLength(1);
      return records[0];
    }
    const who = { event: 'fhir', client: 'app', fhirUser: 'Practitioner/dr1', address: '127.0.0.1' };
    const allowed = { ...who, verdict: 'allow', rule: 'practitioners', patients: [own] };

    expect([
      await recordOf(gateway.fhir(token, `Observation/${own}-0`)),
      await recordOf(gateway.fhir(token, 'Observation?status=final')),
      await recordOf(gateway.fhir(token, `Observation/${other}-0`)),
      await recordOf(gateway.fhir(token, `Observation?patient=${other}`)),
      await recordOf(gateway.fhir(token, `Observation/${own}-0`, { method: 'DELETE' })),
      await recordOf(gateway.fhir('not-a-token', `Observation/${own}-0`)),
    ]).toMatchObject([
      { ...allowed, interaction: 'read', resourceType: 'Observation', resourceId: `${own}-0`, status: 200 },
      { ...allowed, interaction: 'search-type', parameters: ['status'], returned: 5 },
      { ...who, verdict: 'deny', status: 404, patients: [other] },
      { ...who, verdict: 'deny', status: 403, patients: [other] },
      { ...who, verdict: 'deny', status: 403, interaction: 'delete', reason: 'scope' },
      { event: 'fhir', verdict: 'deny', status: 401, reason: 'invalid-token' },
    ]);
  });

  it('follows a grant from launch to revocation, with no token, secret or clinical content', async () => {
    const { gateway, token } = await start();
    const diagnosis = 'Hypochondria';
    await gateway.fhir(token, 'Observation', {
      method: 'POST',
      body: { ...observationOf(own), valueString: diagnosis },
    });
    await gateway.fhir(token, `Observation?code=${diagnosis}`);
    await gateway.fhir(token, `Observation?${diagnosis} of Ann=1`);
    await gateway.fhir(token, `${diagnosis}/1`);
    const renewed = await gateway.refresh(token);
    await gateway.revoke(renewed.refresh_token!);

    const records = gateway.auditRecords();
    const events = records.map(({ event }) => event).filter((event) => event !== 'fhir');
    expect(events).toEqual(['launch', 'grant', 'refresh', 'revocation']);
    expect(new Set(records.slice(1).map(({ grant }) => grant)).size).toBe(1);
    const secrets = [diagnosis, EHR.secret, ...[token, renewed].flatMap((t) => [t.access_token, t.refresh_token!])];
    expect(secrets.filter((secret) => readFileSync(gateway.auditFile, 'utf8').includes(secret))).toEqual([]);
  });

  it('moves to a new file on reload', async () => {
    const { gateway, token } = await start();
    renameSync(gateway.auditFile, `${gateway.auditFile}.1`);
    await gateway.reload();
    await gateway.fhir(token, `Patient/${own}`);
    expect(gateway.auditRecords()).toMatchObject([{ interaction: 'read' }]);
    expect(recordsIn(`${gateway.auditFile}.1`).at(-1)).toMatchObject({ event: 'grant' });
  });

  it('refuses reads, writes and launches while it cannot be written, and then resumes by itself', async () => {
    const { gateway, token, launch } = await start();
    const stored = async () => ((await (await fetch(`${memory.url}/Observation?_summary=count`)).json()) as any).total;
    const before = await stored();
    await blockAuditFile(gateway);

    await expectOutcome(gateway.fhir(token, `Patient/${own}`), 503, 'audit');
    await expectOutcome(gateway.fhir(token, 'Observation', { method: 'POST', body: observationOf(own) }), 503, 'audit');
    await expect(launch()).rejects.toMatchObject({ status: 503 });
    await expect(gateway.refresh(token)).rejects.toMatchObject({ status: 503 });
    await expect.poll(() => statusOf(fetch(`${gateway.url}/readyz`))).toBe(503);
    expect(await stored()).toBe(before);

    rmSync(gateway.auditFile, { recursive: true });
    await expect.poll(() => statusOf(gateway.fhir(token, `Patient/${own}`))).toBe(200);
    expect(gateway.auditRecords()[0]).toMatchObject({ event: 'audit-resumed' });
    // The refresh that was refused has not used its token up.
    expect((await gateway.refresh(token)).patient).toBe(own);
  });

  it('serves on while it cannot be written, where the operator chose that', async () => {
    const { gateway, token } = await start({ onFailure: 'continue' });
    await blockAuditFile(gateway);
    expect(await statusOf(gateway.fhir(token, `Patient/${own}`))).toBe(200);
  });

  it('also reaches a configured server as AuditEvents', async () => {
    const received: any[] = [];
    const { url } = await serve(async (request, response) => {
      received.push(await json(request));
      response.writeHead(201).end();
    });
    const { gateway, token } = await start({ fhir: { url } });
    await gateway.fhir(token, `Patient/${own}`);
    await expect.poll(() => received.map(({ subtype }) => subtype[0].code).sort()).toEqual(['grant', 'launch', 'read']);
    expect(received.flatMap(({ meta }) => meta?.profile ?? [])).toEqual([
      expect.stringMatching(/BasicAudit.PatientRead$/),
    ]);
  });
});
