import { afterAll, afterEach, beforeAll, describe, expect, it } from 'vitest';
import { answerJson, startTap } from '../api/tap.ts';
import { startTestGateway, type TestGateway } from '../support/gateway.ts';
import { startMemoryServer } from '../upstreams/memory.ts';
import { ALLOW_ALL, policyText } from './files.ts';
import { appWith, store, type App } from './records.ts';

const POLICY = policyText([
  { ...ALLOW_ALL, who: { backend: false }, patients: 'general-practitioner=%user' },
  { ...ALLOW_ALL, id: 'registry', who: { backend: true } },
]);
const patientOf = (doctor: string, id: string) => ({
  resourceType: 'Patient',
  id,
  generalPractitioner: [{ reference: `Practitioner/${doctor}` }],
});

describe('a relationship ended through the gateway', () => {
  let memory: Awaited<ReturnType<typeof startMemoryServer>>;
  let tap: Awaited<ReturnType<typeof startTap>>;
  let gateway: TestGateway;
  let doctor: App;
  let registry: App;

  beforeAll(async () => {
    memory = await startMemoryServer();
    tap = await startTap(memory.url);
    gateway = await startTestGateway({ upstream: tap.url, policy: POLICY, config: { relationshipCacheSeconds: 300 } });
    doctor = appWith(gateway, await gateway.launch({ user: 'Practitioner/dr1', scope: 'user/*.rs' }));
    registry = appWith(gateway, await gateway.backendToken('system/Patient.cruds'));
  });
  afterEach(() => void (tap.intercept = undefined));
  afterAll(async () => {
    await gateway.close();
    tap.close();
    await memory.close();
  });

  const admit = (id: string) =>
    store(memory.url, [
      patientOf('dr1', id),
      { resourceType: 'Condition', id, subject: { reference: `Patient/${id}` } },
    ]);

  it('is not brought back by a lookup that began before it', async () => {
    await admit('slow');
    let handover: number | undefined;
    tap.intercept = async ({ url }, response) => {
      if (url !== '/Patient/slow') return false;
      tap.intercept = undefined;
      handover = (await registry.send('PUT', 'Patient/slow', patientOf('dr2', 'slow'))).status;
      answerJson(response, patientOf('dr1', 'slow'));
    };
    expect([await doctor.status('Condition/slow'), handover]).toEqual([200, 200]);
    expect(await doctor.status('Condition/slow')).toBe(404);
  });

  it.each(['update', 'transaction'])('counts although the answer to its %s was lost', async (id) => {
    await admit(id);
    expect(await doctor.status(`Condition/${id}`)).toBe(200);
    const resource = patientOf('dr2', id);
    tap.intercept = async ({ method }, response) => {
      if (method === 'GET') return false;
      await store(memory.url, [resource]);
      response.writeHead(502).end();
    };
    const entry = [{ resource, request: { method: 'PUT', url: `Patient/${id}` } }];
    const handover = await (id === 'update'
      ? registry.send('PUT', `Patient/${id}`, resource)
      : registry.send('POST', '', { resourceType: 'Bundle', type: 'transaction', entry }));
    expect(handover.status).toBe(502);
    expect(await doctor.status(`Condition/${id}`)).toBe(404);
  });
});
