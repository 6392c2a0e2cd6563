import { afterAll, beforeAll, expect, it } from 'vitest';
import { startTestGateway, type TestGateway } from '../support/gateway.ts';
import { startMemoryServer } from '../upstreams/memory.ts';
import { ALLOW_ALL, policyText } from './files.ts';
import { appWith, IS_RESTRICTED, RESTRICTED, store } from './records.ts';

const RULES = [
  ALLOW_ALL,
  { id: 'restricted', effect: 'deny', where: IS_RESTRICTED, unless: 'break-glass' },
  { id: 'sealed', effect: 'deny', where: '_tag=urn:tags|sealed' },
  { id: 'contact', effect: 'hide', resources: ['Patient'], fields: ['telecom'], unless: 'break-glass' },
];
const OFFERS = [
  { who: { role: ['doctor'] }, minutes: 30 },
  { who: { role: ['brief'] }, minutes: 0.05 },
];
const REASON = 'Unconscious on arrival';

const condition = (patient: string, meta: object = { security: [RESTRICTED] }) => ({
  resourceType: 'Condition',
  meta,
  subject: { reference: `Patient/${patient}` },
});

let upstream: Awaited<ReturnType<typeof startMemoryServer>>;
let gateway: TestGateway;
beforeAll(async () => {
  upstream = await startMemoryServer();
  await store(upstream.url, [
    ...['ann', 'bob'].flatMap((id) => [
      { resourceType: 'Patient', id, telecom: [{ value: '555' }] },
      { ...condition(id), id },
    ]),
    { ...condition('ann', { tag: [{ system: 'urn:tags', code: 'sealed' }] }), id: 'sealed' },
    { ...condition('bob'), id: 'told-by-ann', asserter: { reference: 'Patient/ann' } },
  ]);
  gateway = await startTestGateway({ upstream: upstream.url, policy: policyText(RULES, { breakGlass: OFFERS }) });
});
afterAll(async () => {
  await gateway?.close();
  await upstream?.close();
});

async function launch(role: string, reason: string | undefined, scope = 'user/*.cruds') {
  const user = { id: `${role}-${crypto.randomUUID()}`, fhirUser: 'Practitioner/dr1', roles: [role] };
  const token = await gateway.launch({ user, patient: 'ann', scope, breakGlass: reason ? { reason } : undefined });
  const audit = () => gateway.auditRecords().filter((record) => record.event === 'fhir' && record.user === user.id);
  return { ...appWith(gateway, token), audit };
}

it('until the glass is broken the rules hold, and nothing is flagged', async () => {
  const app = await launch('doctor', undefined);
  expect(await app.status('Condition/ann')).toBe(404);
  expect((await app.get('Patient/ann')).body.telecom).toBeUndefined();
  expect(app.audit().map(({ breakGlass }) => breakGlass)).toEqual([undefined, undefined]);
});

it("it lifts the marked rules for one patient's own records, by every way, and no other rule", async () => {
  const app = await launch('doctor', REASON);
  const statuses = await Promise.all(
    ['ann', 'bob', 'told-by-ann', 'sealed'].map((id) => app.status(`Condition/${id}`)),
  );
  expect(statuses).toEqual([200, 404, 404, 404]);
  expect((await app.list('Condition')).map(({ id }) => id)).toEqual(['ann']);
  const included = await app.list('Patient?_revinclude=Condition:subject');
  expect(
    included.map(({ resourceType, id, telecom }) => `${resourceType}/${id} ${telecom?.length ?? 0}`).sort(),
  ).toEqual(['Condition/ann 0', 'Patient/ann 1', 'Patient/bob 0']);
  expect((await app.send('POST', 'Condition', condition('ann'))).status).toBe(201);
  expect((await app.send('POST', 'Condition', condition('bob'))).status).toBe(403);
});

it('every access under it is flagged in the audit, refused ones and Bundle entries too', async () => {
  const app = await launch('doctor', REASON);
  await app.get('Condition/ann');
  await app.get('Condition/bob');
  await app.entry('batch', 'GET', 'Condition/ann');
  expect(app.audit().length).toBeGreaterThanOrEqual(3);
  expect(app.audit().filter(({ breakGlass }) => breakGlass !== REASON)).toEqual([]);
  expect(app.audit()[0]).toMatchObject({ verdict: 'allow', patients: ['ann'] });
});

it('it never widens the scopes', async () => {
  expect(await (await launch('doctor', REASON, 'user/Patient.rs')).status('Condition/ann')).toBe(403);
});

it('a user who is not offered it cannot launch with it', async () => {
  await expect(launch('nurse', REASON)).rejects.toThrow(/403|access_denied/);
});

it('it ends on its own, while the token lives on', async () => {
  // On a busy machine a launch can outlast these three seconds, so it is made until one is seen in force.
  let app!: Awaited<ReturnType<typeof launch>>;
  await expect.poll(async () => (app = await launch('brief', REASON)).status('Condition/ann')).toBe(200);
  await expect.poll(() => app.status('Condition/ann')).toBe(404);
  expect(await app.status('Patient/ann')).toBe(200);
  expect(app.audit().at(-1).breakGlass).toBeUndefined();
});

it('it ends when policy withdraws the offer', async () => {
  const app = await launch('doctor', REASON);
  expect(await app.status('Condition/ann')).toBe(200);
  gateway.writePolicy(policyText(RULES));
  await expect.poll(() => app.status('Condition/ann')).toBe(404);
});
