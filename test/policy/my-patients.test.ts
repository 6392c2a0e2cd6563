import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { hashPassword } from '../../src/auth/login/password.ts';
import { Visitor } from '../auth/visitor.ts';
import { startTestGateway, type TestGateway } from '../support/gateway.ts';
import { available } from '../support/prerequisites.ts';
import { hapiUrl } from '../upstreams/hapi.ts';
import { ALLOW_ALL, policyText } from './files.ts';
import { appWith, store, uniqueIds, type App } from './records.ts';

const PANEL_SIZE = 5000;
const POLICY = policyText([{ ...ALLOW_ALL, patients: 'general-practitioner=%user' }], { shared: ['Practitioner'] });
const PASSWORD = 'a password for the picker';

const id = uniqueIds();
const doctor = (name: string) => `Practitioner/${id(name)}`;
const patientOf = (name: string, more = {}) => ({
  resourceType: 'Patient',
  generalPractitioner: [{ reference: doctor(name) }],
  ...more,
});
const conditionOf = (patient: string) => ({ resourceType: 'Condition', subject: { reference: `Patient/${patient}` } });
const ids = (resources: any[]) => resources.map((each) => each.id).sort();

describe.runIf(available('java'))('patients: general-practitioner=%user, for a clinician with 5,000 patients', () => {
  let upstream: string;
  let gateway: TestGateway;
  let app: App;
  const mine: string[] = [];
  let myConditions: string[];
  let [last, stranger, strangersCondition] = ['', '', ''];

  const open = async (config: object) => startTestGateway({ upstream, policy: POLICY, config });
  const appOn = async (on: TestGateway, name: string) =>
    appWith(on, await on.launch({ user: doctor(name), scope: 'user/*.cruds' }));

  beforeAll(async () => {
    upstream = await hapiUrl();
    await store(
      upstream,
      ['busy', 'other', 'locum'].map((name) => ({ resourceType: 'Practitioner', id: id(name) })),
    );
    const named = { name: [{ family: id('namesake') }] };
    while (mine.length < PANEL_SIZE) {
      const batch = Array.from({ length: 500 }, (_, n) =>
        patientOf('busy', mine.length + n === PANEL_SIZE - 1 ? named : {}),
      );
      mine.push(...(await store(upstream, batch)));
    }
    last = mine.at(-1)!;
    [stranger = ''] = await store(upstream, [patientOf('other', named)]);
    [strangersCondition = ''] = await store(upstream, [conditionOf(stranger)]);
    myConditions = await store(upstream, mine.filter((_, n) => n % 20 === 19).map(conditionOf));

    const users = [{ id: 'busy', fhirUser: doctor('busy'), passwordHash: await hashPassword(PASSWORD) }];
    gateway = await open({ users, relationshipCacheSeconds: 300 });
    app = await appOn(gateway, 'busy');
  });
  afterAll(() => gateway?.close());

  it("a search pages through the records of all of them, and nobody else's", async () => {
    expect(ids(await app.list('Condition?_count=60'))).toEqual(myConditions.toSorted());
    expect((await app.get('Condition?_summary=count')).body.total).toBe(myConditions.length);
  });

  it('a Patient search pages through all 5,000, once each', async () => {
    expect(ids(await app.list('Patient?_count=500'))).toEqual(mine.toSorted());
    expect((await app.get('Patient?_summary=count')).body.total).toBe(PANEL_SIZE);
  });

  it("the last of them is read, searched and written, and a colleague's patient is not", async () => {
    const attempts = async (patient: string, condition: string) => [
      await app.status(`Patient/${patient}`),
      await app.status(`Condition/${condition}`),
      await app.status(`Condition?patient=${patient}`),
      (await app.send('POST', 'Flag', { ...conditionOf(patient), resourceType: 'Flag' })).status,
    ];
    expect(await attempts(last, myConditions.at(-1)!)).toEqual([200, 200, 200, 201]);
    expect(await attempts(stranger, strangersCondition)).toEqual([404, 404, 403, 403]);
  });

  it('a clinician may register a patient of their own, and is told why not another', async () => {
    const { status, body } = await app.send('POST', 'Patient', { resourceType: 'Patient' });
    expect([status, body.issue[0].diagnostics]).toEqual([403, expect.stringContaining('one of the patients that')]);
    const created = await app.send('POST', 'Patient', patientOf('busy', { id: undefined }));
    expect(created.status).toBe(201);
    expect((await app.send('DELETE', `Patient/${created.body.id}`)).status).toBeLessThan(300);
  });

  it('a clinician cannot take a patient over by editing the record', async () => {
    expect((await app.send('PUT', `Patient/${stranger}`, patientOf('busy', { id: stranger }))).status).toBe(403);
  });

  it('a user who cannot be a general practitioner finds nobody', async () => {
    const relative = appWith(
      gateway,
      await gateway.launch({ user: `RelatedPerson/${id('busy')}`, scope: 'user/*.rs' }),
    );
    for (const search of ['Condition', 'Patient']) {
      const { status, body } = await relative.get(search);
      expect([200, 403], search).toContain(status);
      expect(body.entry).toBeUndefined();
    }
  });

  it('it governs launches', async () => {
    const launch = (patient: string) => gateway.launch({ user: doctor('busy'), patient, scope: 'patient/*.rs' });
    expect((await launch(last)).patient).toBe(last);
    await expect(launch(stranger)).rejects.toThrow(/403|access_denied/);
  });

  it('it governs the picker', async () => {
    const visitor = await new Visitor(gateway).start({ scope: 'launch/patient patient/*.rs' });
    const first = (await visitor.logIn('busy', PASSWORD)).values('patient');
    const second = (await visitor.submit({ page: visitor.values('page').find(Boolean) })).values('patient');
    expect(new Set([...first, ...second].filter((each) => mine.includes(each))).size).toBe(first.length * 2);
    expect((await visitor.submit({ name: id('namesake') })).values('patient')).toEqual([last]);
    expect((await visitor.submit({ patient: stranger })).page.status).toBe(403);
    expect((await (await visitor.submit({ patient: last })).tokens()).patient).toBe(last);
  });

  describe('a relationship that ends', () => {
    async function relationship(on: TestGateway) {
      const [patient = ''] = await store(upstream, [patientOf('locum')]);
      const path = `Condition/${await store(upstream, [conditionOf(patient)])}`;
      const locum = await appOn(on, 'locum');
      expect(await locum.status(path)).toBe(200);
      return {
        patient,
        status: () => locum.status(path),
        end: () => store(upstream, [patientOf('other', { id: patient })]),
      };
    }

    it('behind the gateway may be remembered for relationshipCacheSeconds', async () => {
      const { status, end } = await relationship(gateway);
      await end();
      expect(await status()).toBe(200);
    });

    it.each([0, 1])('behind the gateway is forgotten after relationshipCacheSeconds: %i', async (seconds) => {
      const brief = await open({ relationshipCacheSeconds: seconds });
      try {
        const { status, end } = await relationship(brief);
        await end();
        await new Promise((resolve) => setTimeout(resolve, seconds * 1100));
        expect(await status()).toBe(404);
      } finally {
        await brief.close();
      }
    });

    it('through the gateway counts at once', async () => {
      const admin = policyText([
        { ...ALLOW_ALL, patients: 'general-practitioner=%user' },
        { ...ALLOW_ALL, id: 'registry', who: { backend: true } },
      ]);
      const both = await startTestGateway({ upstream, policy: admin, config: { relationshipCacheSeconds: 300 } });
      try {
        const { patient, status } = await relationship(both);
        const registry = appWith(both, await both.backendToken('system/Patient.cruds'));
        expect((await registry.send('PUT', `Patient/${patient}`, patientOf('other', { id: patient }))).status).toBe(
          200,
        );
        expect(await status()).toBe(404);
      } finally {
        await both.close();
      }
    });
  });
});
