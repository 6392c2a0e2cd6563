import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { startTestGateway, type TestGateway } from '../support/gateway.ts';
import { ALLOW_ALL, policyText } from './files.ts';
import { appWith, IS_RESTRICTED, RESTRICTED, store, stored, uniqueIds, UPSTREAMS, type App } from './records.ts';

const id = uniqueIds();
const who = { client: ['research'] };
const POLICY = policyText(
  [
    ALLOW_ALL,
    {
      id: 'identity',
      effect: 'hide',
      who,
      resources: ['Patient'],
      fields: ['telecom', 'birthDate', 'deceased', 'contact.name'],
    },
    { id: 'values', effect: 'hide', who, resources: ['Observation'], where: IS_RESTRICTED, fields: ['value[x]'] },
    { id: 'why', effect: 'hide', who, resources: ['Provenance'], patients: `_id=${id('ann')}`, fields: ['reason'] },
  ],
  { operations: ['Patient/{id}/$everything'] },
);

// Everything that must not be seen holds one of these.
const SECRET = /secret|1961-08/;
const narrative = { status: 'generated', div: '<div xmlns="http://www.w3.org/1999/xhtml">secret prose</div>' };
const PERSON = {
  resourceType: 'Patient',
  gender: 'female',
  telecom: [{ system: 'email', value: 'secret@example.org' }],
  birthDate: '1961-08-04',
  _birthDate: { extension: [{ url: 'urn:birth-place', valueString: 'secret town' }] },
  deceasedDateTime: '1961-08-05',
  contact: [{ name: { text: 'secret sister' }, gender: 'female' }],
};
const PATIENT = { ...PERSON, id: id('ann'), text: narrative };
const OBSERVATION = {
  resourceType: 'Observation',
  status: 'final',
  code: { text: 'x' },
  subject: { reference: `Patient/${id('ann')}` },
};
const isRedacted = (resource: any) => resource.meta?.security?.some(({ code }: any) => code === 'REDACTED') === true;

describe.each(UPSTREAMS)('hide, on $name', ({ start }) => {
  let upstream: Awaited<ReturnType<typeof start>>;
  let gateway: TestGateway;
  let research: App;
  let clinic: App;
  const ann = `Patient/${id('ann')}`;

  beforeAll(async () => {
    upstream = await start();
    await store(upstream.url, [
      PATIENT,
      { ...OBSERVATION, id: id('open'), valueString: 'plain' },
      { ...OBSERVATION, id: id('closed'), valueString: 'secret', meta: { security: [RESTRICTED] } },
      {
        ...OBSERVATION,
        id: id('holder'),
        subject: { reference: '#p' },
        contained: [{ ...PERSON, id: 'p' }],
        text: narrative,
      },
    ]);
    gateway = await startTestGateway({ upstream: upstream.url, policy: POLICY });
    const app = async (client: string) =>
      appWith(gateway, await gateway.launch({ user: 'Practitioner/dr1', client, scope: 'user/*.cruds' }));
    [research, clinic] = [await app('research'), await app('app')];
  });
  afterAll(async () => {
    await gateway?.close();
    await upstream?.close();
  });

  it('removes the fields, their primitive extensions and the narrative, and marks the resource', async () => {
    const { meta, ...rest } = (await research.get(ann)).body;
    expect(rest).toEqual({ resourceType: 'Patient', id: id('ann'), gender: 'female', contact: [{ gender: 'female' }] });
    expect(isRedacted({ meta })).toBe(true);
  });

  it('leaves the resource whole and unmarked for others', async () => {
    const { body } = await clinic.get(ann);
    expect(body).toMatchObject(PATIENT);
    expect(isRedacted(body)).toBe(false);
  });

  it('holds by every way to the resource', async () => {
    const paths = [
      `${ann}/_history`,
      `${ann}/_history/${(await stored(upstream.url, ann)).meta.versionId}`,
      `${ann}/$everything`,
      `${ann}?_elements=telecom,birthDate`,
      `${ann}?_summary=true`,
      `${ann}?_summary=text`,
      `Patient?_id=${id('ann')}`,
      `Observation?_id=${id('open')}&_include=Observation:subject`,
    ];
    for (const path of paths) {
      expect((await clinic.get(path)).text, path).toMatch(SECRET);
      expect(await research.get(path), path).toMatchObject({ status: 200, text: expect.not.stringMatching(SECRET) });
    }
    for (const type of ['batch', 'transaction'] as const) {
      expect((await research.entry(type, 'GET', ann)).body).toEqual((await research.get(ann)).body);
    }
  });

  it("reaches into contained resources, and drops their container's narrative", async () => {
    const { body, text } = await research.get(`Observation/${id('holder')}`);
    expect(text).not.toMatch(SECRET);
    expect([body.contained[0].gender, isRedacted(body)]).toEqual(['female', true]);
  });

  it('with a where, hides from the matching resources alone', async () => {
    const found = await research.list(`Observation?_id=${id('open')},${id('closed')}`);
    expect(Object.fromEntries(found.map((each) => [each.id, [each.valueString, isRedacted(each)]]))).toEqual({
      [id('open')]: ['plain', false],
      [id('closed')]: [undefined, true],
    });
    for (const each of found) expect((await research.get(`Observation/${each.id}`)).body).toEqual(each);
  });

  it.each([
    'Patient?birthdate=1961-08-04',
    'Patient?email=secret@example.org',
    'Patient?telecom:missing=false',
    'Patient?deceased=true',
    'Patient?_sort=-birthdate',
    'Patient?_sort=gender,birthdate',
    'Patient?_content=secret',
    'Patient?_text=secret',
    'Observation?patient.birthdate=1961',
    'Observation?subject:Patient.email=secret@example.org',
    'Observation?value-string=secret',
    'Observation?code-value-string=x$secret',
    'Patient?_has:Observation:subject:value-string=secret',
  ])('refuses %s', async (search) => {
    expect(await research.status(search)).toBe(403);
    expect((await research.entry('batch', 'GET', search)).status).toBe(403);
  });

  it('with patients, covers a Provenance that is theirs only through its target', async () => {
    const provenanceOf = (reference: string) => ({
      resourceType: 'Provenance',
      target: [{ reference }],
      recorded: '2024-01-01T00:00:00Z',
      agent: [{ who: { display: 'A nurse' } }],
      reason: [{ text: 'secret' }],
    });
    const [bob] = await store(upstream.url, [{ resourceType: 'Patient' }]);
    const made = await store(upstream.url, [ann, `Observation/${id('open')}`, `Patient/${bob}`].map(provenanceOf));
    const reasons = (app: App) =>
      Promise.all(made.map(async (each) => (await app.get(`Provenance/${each}`)).body.reason));
    const shown = [{ text: 'secret' }];
    expect(await reasons(research)).toEqual([undefined, undefined, shown]);
    expect(await reasons(clinic)).toEqual([shown, shown, shown]);
  });

  it('refuses a conditional write by a hidden field', async () => {
    const condition = 'email=secret@example.org';
    expect((await research.send('DELETE', `Patient?${condition}`)).status).toBe(403);
    expect(
      (await research.send('POST', 'Patient', { resourceType: 'Patient' }, { 'if-none-exist': condition })).status,
    ).toBe(403);
  });

  it('still searches and sorts by the visible fields', async () => {
    expect(await research.list(`Patient?_id=${id('ann')}&gender=female&_sort=gender`)).toHaveLength(1);
  });

  describe('an update', () => {
    async function fresh() {
      const path = `Patient/${await store(upstream.url, [{ ...PERSON, text: narrative }])}`;
      return { path, seen: (await research.get(path)).body };
    }
    const patch = (path: string, operation: object) =>
      research.send('PATCH', path, [operation], { 'content-type': 'application/json-patch+json' });

    it.each(['PUT', 'PATCH', 'transaction'])('by %s keeps what its author could not see', async (way) => {
      const { path, seen } = await fresh();
      const next = { ...seen, gender: 'other' };
      const answer =
        way === 'PATCH'
          ? await patch(path, { op: 'replace', path: '/gender', value: 'other' })
          : await (way === 'PUT' ? research.send(way, path, next) : research.entry('transaction', 'PUT', path, next));
      expect(answer.status).toBe(200);
      expect(JSON.stringify(answer.body ?? '')).not.toMatch(SECRET);
      const after = await stored(upstream.url, path);
      expect(after).toMatchObject({ ...PERSON, text: narrative, gender: 'other' });
      expect(isRedacted(after)).toBe(false);
    });

    it('cannot overwrite a hidden field, drop the element around it, copy it out or test it', async () => {
      const { path, seen } = await fresh();
      const before = await stored(upstream.url, path);
      expect((await research.send('PUT', path, { ...seen, birthDate: '2000-01-01' })).status).toBe(403);
      expect((await research.send('PUT', path, { ...seen, contact: undefined })).status).toBe(403);
      expect((await patch(path, { op: 'copy', from: '/birthDate', path: '/language' })).status).toBeGreaterThan(399);
      const guesses = ['1961-08-04', '1999-01-01'].map((value) =>
        patch(path, { op: 'test', path: '/birthDate', value }),
      );
      const [right, wrong] = await Promise.all(guesses);
      expect([right!.status, right!.text]).toEqual([wrong!.status, wrong!.text]);
      expect(await stored(upstream.url, path)).toEqual(before);
    });

    it('cannot uncover a field by dropping the label that hides it', async () => {
      const path = `Observation/${id('closed')}`;
      const { meta, ...unlabelled } = (await research.get(path)).body;
      expect((await research.send('PUT', path, unlabelled)).status).toBe(403);
      expect((await stored(upstream.url, path)).valueString).toBe('secret');
    });
  });
});
