import { randomUUID } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { available } from '../support/prerequisites.ts';
import { idOf, observation, to, useClinic } from './clinic.ts';

const policy = `
version: 1
shared: [Practitioner]
operations: ['Patient/{id}/$everything']
rules:
  - { id: everyone, effect: allow, resources: ['*'], actions: [read, search], patients: any }
  - { id: famous, effect: deny, who: { client: [app] }, patients: family=Famous }
  - { id: no-identifiers, effect: hide, who: { client: [research] }, resources: [Patient], fields: [identifier] }
  - { id: no-subjects, effect: hide, who: { client: [research] }, resources: [Observation], fields: [subject] }
  - { id: protected, effect: hide, who: { client: [other_app] }, resources: [Patient], where: _tag=protected, fields: [address] }
`;

describe.runIf(available('java'))('indirect routes to what a rule keeps back', () => {
  const clinic = useClinic({ policy });
  const { ask, store } = clinic;
  const as = (client: string, scope = 'user/*.rs') => clinic.gateway.launch({ user: clinic.doctor, client, scope });

  it('does not let a granular scope search by a hidden field', async () => {
    const value = randomUUID();
    const patient = await store({ resourceType: 'Patient', gender: 'other', identifier: [{ value }] });
    const probing = await as('research', `user/Patient.rs?identifier=${value}`);
    expect([(await ask(probing, 'Patient')).status, (await ask(probing, patient)).status]).toEqual([403, 403]);
    expect((await ask(await as('research', 'user/Patient.rs?gender=other'), patient)).status).toBe(200);
  });

  it('does not let a compartment or $everything tell whose a record is when that is hidden', async () => {
    await store(observation(clinic.ann));
    const condition = await store({ resourceType: 'Condition', subject: to(clinic.ann) });
    const token = await as('research');
    expect((await ask(token, `${clinic.ann}/Observation`)).status).toBe(403);
    expect((await ask(token, `${clinic.ann}/Condition`)).keys).toEqual([condition]);
    expect((await ask(token, `${clinic.ann}/$everything`)).keys).toEqual([condition, clinic.ann]);
  });

  it('hides in old versions what is hidden in the current one', async () => {
    const resource = { resourceType: 'Patient', address: [{ city: 'Refuge' }] };
    const [patient, plain] = [await store(resource), await store(resource)];
    await store({ ...resource, id: idOf(patient), gender: 'female', meta: { tag: [{ code: 'protected' }] } });
    const token = await as('other_app');
    for (const path of ['', '/_history/1', '/_history']) {
      const answer = await ask(token, patient + path);
      expect([answer.status, answer.text.includes('Refuge')]).toEqual([200, false]);
      expect((await ask(token, plain + path)).text).toContain('Refuge');
    }
    expect((await ask(token, 'Patient/_history')).status).toBe(403);
  });

  it('withholds the Provenance of a denied patient’s record', async () => {
    const provenanceOf = async (patient: string) =>
      store({
        resourceType: 'Provenance',
        target: [to(await store(observation(patient)))],
        agent: [{ who: to(clinic.doctor) }],
      });
    const [denied, open] = [await provenanceOf(await clinic.newPatient('Famous')), await provenanceOf(clinic.bob)];
    const token = await as('app');
    expect([(await ask(token, denied)).status, (await ask(token, open)).status]).toEqual([404, 200]);
    expect((await ask(token, `Provenance?agent=${clinic.doctor}`)).keys).toEqual([open]);
  });

  it('looks up only so many patients for one search', async () => {
    const token = await as('app');
    const naming = (count: number) =>
      ask(token, `Observation?patient=${Array.from({ length: count }, (_, n) => `nobody${n}`)}`);
    clinic.tap.seen.length = 0;
    expect([(await naming(201)).status, clinic.tap.seen]).toEqual([400, []]);
    expect((await naming(3)).status).toBe(200);
  });
});
