import { beforeAll, describe, expect, it } from 'vitest';
import { available } from '../support/prerequisites.ts';
import { idOf, sorted, to, unique, useHapi, type Answer } from './direct.ts';

describe.runIf(available('java'))('HAPI on its own', () => {
  const hapi = useHapi();
  let ann: string, bob: string, ofAnn: string, ofBob: string, group: string, doctor: string;

  beforeAll(async () => {
    doctor = await hapi.add('Practitioner');
    bob = await hapi.add('Patient');
    ann = await hapi.add('Patient', { generalPractitioner: [to(doctor)] });
    ofBob = await hapi.add('Observation', { subject: to(bob) });
    ofAnn = await hapi.add('Observation', { subject: to(ann), hasMember: [to(ofBob)] });
    group = await hapi.add('Group', { type: 'person', actual: true, member: [{ entity: to(ann) }] });
  });

  describe('operations', () => {
    it('offers operations that read or change everything', async () => {
      const [rest] = (await hapi.get('/metadata')).json.rest;
      const offered = [rest, ...rest.resource].flatMap(({ operation = [] }) => operation.map(({ name }: any) => name));
      const expected =
        'everything validate meta meta-add meta-delete expunge reindex diff expand get-resource-counts document lastn hapi.fhir.merge';
      expect(expected.split(' ').filter((name) => !offered.includes(name))).toEqual([]);
      expect(offered).not.toContain('graphql');
    });

    it('erases a deleted resource and its history for anyone who asks', async () => {
      const record = await hapi.add('Observation');
      await hapi.send('DELETE', `/${record}`);
      const parameter = ['expungeDeletedResources', 'expungePreviousVersions'].map((name) => ({
        name,
        valueBoolean: true,
      }));
      await hapi.send('POST', `/${record}/$expunge`, { resourceType: 'Parameters', parameter });
      expect((await hapi.get(`/${record}/_history/1`)).status).toBe(404);
    });

    it("follows references out of the patient's compartment in $everything", async () => {
      const found = await hapi.find(`/${ann}/$everything`);
      expect(found).toEqual(expect.arrayContaining([ann, ofAnn, doctor, ofBob]));
      expect(found).not.toContain(group);
    });

    it('cuts $everything by _type, and spans patients in its type-level form', async () => {
      expect(await hapi.find(`/${bob}/$everything?_type=Patient`)).not.toContain(ofBob);
      const both = await hapi.find(`/Patient/$everything?_id=${idOf(ann)},${idOf(bob)}`);
      expect(both).toEqual(expect.arrayContaining([ann, bob]));
    });

    it('answers 404 to $everything of a patient that does not exist', async () => {
      const answer = await hapi.get(`/Patient/${unique()}/$everything?_count=5`);
      expect(answer.status).toBe(404);
    });

    it("does not follow Patient.link in a search for a patient's records", async () => {
      const linked = await hapi.add('Patient', { link: [{ other: to(bob), type: 'seealso' }] });
      expect(await hapi.find(`/Observation?patient=${linked}`)).toEqual([]);
    });

    it("finds by `patient` no Provenance whose target is only one of the patient's records", async () => {
      const provenance = await hapi.add('Provenance', { target: [to(ofBob)] });
      expect(await hapi.find(`/Provenance?patient=${bob}`)).toEqual([]);
      expect(await hapi.find(`/Observation?patient=${bob}&_revinclude=Provenance:target`)).toContain(provenance);
    });
  });

  describe('bulk export', () => {
    const kickOff = (path: string) => hapi.get(path, { prefer: 'respond-async' });
    const typesOf = ({ json }: Answer): string[] => json.output.map(({ type }: any) => type).sort();

    async function finish(path: string): Promise<Answer & { statusUrl: string }> {
      const statusUrl = (await kickOff(path)).headers['content-location']!;
      await expect.poll(async () => (await hapi.get(statusUrl)).status, { timeout: 150_000, interval: 300 }).toBe(200);
      return { ...(await hapi.get(statusUrl)), statusUrl };
    }

    it('gives a job id to poll, and files that are Binary resources open to anyone', async () => {
      const manifest = await finish(`/${group}/$export?_type=Observation`);
      expect(manifest.statusUrl).toContain(`${hapi.base}/$export-poll-status?_jobId=`);
      expect(manifest.json).toMatchObject({ request: `${hapi.base}/${group}/$export?_type=Observation`, error: [] });
      expect(typesOf(manifest)).toEqual(['Observation']);
      const { url } = manifest.json.output[0];
      expect(url).toMatch(/\/fhir\/Binary\/\w{32}$/);

      const file = await hapi.get(url);
      expect(file.headers['content-type']).toBe('application/fhir+ndjson');
      const lines = file.text.trim().split('\n');
      // Ann is the only member, but her record refers to Bob's.
      expect(lines.map((line) => `Observation/${JSON.parse(line).id}`).sort()).toEqual(sorted(ofAnn, ofBob));
      const { json } = await hapi.get(url, { accept: 'application/fhir+json' });
      expect(json.securityContext).toBeUndefined();
      expect(json.meta.extension[0].url).toBe('https://hapifhir.org/NamingSystem/bulk-export-job-id');
      const summary = await hapi.get(`${url}?_summary=true`, { accept: 'application/fhir+json' });
      expect(summary.json.meta.extension).toBeUndefined();

      // A finished job cannot be deleted, and its files stay.
      expect((await hapi.send('DELETE', manifest.statusUrl.slice(hapi.base.length))).status).toBe(404);
      expect((await hapi.get(url)).status).toBe(200);
    });

    it('adds the Group and referenced practitioners when no _type is given', async () => {
      expect(typesOf(await finish(`/${group}/$export`))).toEqual(['Group', 'Observation', 'Patient', 'Practitioner']);
    });

    it('forgets a job that was cancelled while it ran', async () => {
      const statusUrl = (await kickOff(`/${group}/$export?_type=Patient,Observation`)).headers['content-location']!;
      const cancelled = await hapi.send('DELETE', statusUrl.slice(hapi.base.length));
      // The job may win the race, and then it stays.
      expect([cancelled.status, (await hapi.get(statusUrl)).status]).toBeOneOf([
        [202, 404],
        [404, 200],
      ]);
    });

    it('refuses a kick-off that is not asynchronous or names a type it cannot export', async () => {
      expect((await hapi.get(`/${group}/$export`)).status).toBe(400);
      const rosters = ['Group', 'List'].map((type) => `/Patient/$export?_type=${type}`);
      for (const path of [
        '/$export?_type=Binary',
        '/$export?_type=Nothing',
        `/${group}/$export?_type=CodeSystem`,
        ...rosters,
      ]) {
        expect((await kickOff(path)).status, path).toBe(400);
      }
    });
  });
});
