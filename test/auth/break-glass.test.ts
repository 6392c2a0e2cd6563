import { describe, expect, it } from 'vitest';
import { appClient } from '../support/gateway.ts';
import { after, GUARDED_POLICY, useClinic, USERS } from './clinic.ts';
import { postAsEhr, statusOf } from './oauth.ts';
import { standalone, Visitor } from './visitor.ts';

const clinic = useClinic({
  policy: GUARDED_POLICY,
  config: { users: USERS, clients: [appClient('app'), appClient('asker', { consent: 'ask' })] },
});
const DOCTOR = { id: 'grey', fhirUser: 'Practitioner/grey', roles: ['doctor'] };
const breakGlass = { reason: 'Unconscious on arrival' };
const RESTRICTED = 'Observation/ben-restricted';

describe('breaking the glass in an EHR launch', () => {
  it('opens restricted records of that one patient, and flags the audit', async () => {
    const launch = { user: DOCTOR, patient: 'ben', scope: 'user/*.rs' };
    expect(await statusOf(clinic, await clinic.launch(launch), RESTRICTED)).toBe(404);
    const before = clinic.auditRecords().length;
    const tokens = await clinic.launch({ ...launch, breakGlass });
    expect(await statusOf(clinic, tokens, RESTRICTED)).toBe(200);
    expect(clinic.auditRecords().slice(before)).toMatchObject(
      ['launch', 'grant', 'fhir'].map((event) => ({ event, breakGlass: breakGlass.reason })),
    );
    expect(await statusOf(clinic, tokens, 'Observation/cleo-restricted')).toBe(404);
  });

  it('ends on time, and a refresh does not extend it', async () => {
    const first = await clinic.launch({
      user: DOCTOR,
      patient: 'ben',
      scope: 'patient/*.rs offline_access',
      breakGlass,
    });
    const second = await after(570, () => clinic.refresh(first));
    expect(await after(580, () => statusOf(clinic, second, RESTRICTED))).toBe(200);
    expect(
      await after(601, () =>
        Promise.all([statusOf(clinic, second, RESTRICTED), statusOf(clinic, second, 'Patient/ben')]),
      ),
    ).toEqual([404, 200]);
  });

  it('lets in a launch that policy refuses otherwise, but only for users who are offered it', async () => {
    const launch = (more: object) =>
      postAsEhr(clinic, '/launches', { client: 'app', user: DOCTOR, patient: 'dan', ...more });
    expect(await launch({})).toMatchObject({ status: 403, body: { field: 'patient' } });
    expect(await launch({ breakGlass, user: { ...DOCTOR, roles: [] } })).toMatchObject({
      status: 403,
      body: { field: 'breakGlass' },
    });
    expect((await launch({ breakGlass })).status).toBe(201);
  });
});

describe('breaking the glass on a page', () => {
  it('opens a patient whom the picker does not offer, given a reason', async () => {
    const visitor = await standalone(clinic, 'grey', {});
    expect((await visitor.submit({ name: 'Closed' })).values('patient')).toEqual([]);
    expect((await visitor.submit({ patient: 'dan' })).page.status).toBe(403);
    expect((await visitor.submit({ action: 'break-glass', patient: 'dan', reason: ' ' })).page.status).toBe(400);
    const tokens = await (await visitor.submit({ action: 'break-glass', patient: 'dan', ...breakGlass })).tokens();
    expect(await statusOf(clinic, tokens, 'Patient/dan')).toBe(200);
  });

  it('takes a reason at consent', async () => {
    const visitor = await (await standalone(clinic, 'grey', { client_id: 'asker' })).submit({ patient: 'ben' });
    expect(visitor.page.text).toContain('for 10 minutes');
    expect(await statusOf(clinic, await (await visitor.allow(breakGlass)).tokens(), RESTRICTED)).toBe(200);
  });

  it('is neither shown nor accepted in an EHR launch, where the app could answer the page itself', async () => {
    const launch = await clinic.saveLaunch({ user: DOCTOR, patient: 'ben', scope: '', client: 'asker' });
    const visitor = await new Visitor(clinic).start({ client_id: 'asker', launch });
    expect(visitor.page.text).not.toContain('name="reason"');
    expect((await visitor.allow(breakGlass)).page.status).toBe(400);
    const tokens = await (await visitor.allow()).tokens();
    expect([await statusOf(clinic, tokens, RESTRICTED), await statusOf(clinic, tokens, 'Patient/ben')]).toEqual([
      404, 200,
    ]);
  });

  it('is not carried over to another patient', async () => {
    const visitor = await (
      await standalone(clinic, 'grey', { client_id: 'asker' })
    ).submit({ action: 'break-glass', patient: 'dan', ...breakGlass });
    await (await visitor.submit({ action: 'change-patient' })).submit({ patient: 'ben' });
    expect(await statusOf(clinic, await (await visitor.allow()).tokens(), RESTRICTED)).toBe(404);
  });

  it('is neither shown to nor accepted from a user who is not offered it', async () => {
    const visitor = await standalone(clinic, 'hunt', { client_id: 'asker' });
    expect(visitor.page.text).not.toContain('Emergency access');
    expect((await visitor.submit({ action: 'break-glass', patient: 'dan', ...breakGlass })).page.status).toBe(403);
    expect((await (await visitor.submit({ patient: 'ben' })).allow(breakGlass)).page.status).toBe(400);
    expect(await statusOf(clinic, await (await visitor.allow()).tokens(), RESTRICTED)).toBe(404);
  });
});
