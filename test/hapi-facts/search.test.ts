import { gzipSync } from 'node:zlib';
import { beforeAll, describe, expect, it } from 'vitest';
import { available } from '../support/prerequisites.ts';
import { entriesOf, idOf, nextLink, sorted, to, unique, useHapi } from './direct.ts';

describe.runIf(available('java'))('HAPI on its own', () => {
  const hapi = useHapi();
  const code = unique();
  const form = { 'content-type': 'application/x-www-form-urlencoded' };
  let doctor: string, ann: string, bob: string, ofAnn: string, ofBob: string;

  beforeAll(async () => {
    doctor = await hapi.add('Practitioner');
    ann = await hapi.add('Patient', { name: [{ family: `A${code}` }], generalPractitioner: [to(doctor)] });
    bob = await hapi.add('Patient', { name: [{ family: `B${code}` }] });
    ofBob = await hapi.add('Observation', { subject: to(bob), performer: [to(ann)], code: { coding: [{ code }] } });
    ofAnn = await hapi.add('Observation', { subject: to(ann), hasMember: [to(ofBob)], code: { coding: [{ code }] } });
  });

  describe('search', () => {
    it('has no compartment search and no system search', async () => {
      expect((await hapi.get(`/${ann}/Observation`)).status).toBe(400);
      expect((await hapi.get('?_type=Patient,Observation')).status).toBe(400);
    });

    it('ANDs a repeated parameter, ORs a comma list and ignores a blank value', async () => {
      expect(await hapi.find(`/Observation?patient=${ann}&patient=${bob}`)).toEqual([]);
      expect(await hapi.find(`/Observation?patient=${ann},${bob}`)).toEqual(sorted(ofAnn, ofBob));
      expect(await hapi.find(`/Observation?code=${code}&patient=`)).toEqual(sorted(ofAnn, ofBob));
    });

    it('takes an escaped comma as text', async () => {
      const comma = await hapi.add('Condition', { code: { coding: [{ code: `${code},x` }] } });
      expect(await hapi.find(`/Condition?code=${code}%5C,x`)).toEqual([comma]);
      expect(await hapi.find(`/Condition?code=${code},x`)).not.toContain(comma);
    });

    it('refuses an unknown parameter, even when asked to be lenient', async () => {
      for (const prefer of ['handling=strict', 'handling=lenient']) {
        const { status, text } = await hapi.get('/Observation?colour=red', { prefer });
        expect([status, text]).toEqual([400, expect.stringContaining('HAPI-0524')]);
      }
    });

    it('ignores an unknown parameter that starts with an underscore, even when asked to be strict', async () => {
      const found = await hapi.find(`/Observation?code=${code}&_colour=red`, { prefer: 'handling=strict' });
      expect(found).toEqual(sorted(ofAnn, ofBob));
    });

    it('ORs across parameters and follows chains in _filter', async () => {
      const filter = (text: string) => hapi.find(`/Observation?_filter=${encodeURIComponent(text)}`);
      expect(await filter(`subject eq ${ann} or performer eq ${ann}`)).toEqual(sorted(ofAnn, ofBob));
      expect(await filter(`patient.family eq B${code}`)).toEqual([ofBob]);
    });

    it('matches a bare id against any type, and a typed reference exactly', async () => {
      const device = `Device/${idOf(ann)}`;
      await hapi.put(device);
      const ofDevice = await hapi.add('Observation', { subject: to(device) });
      expect(await hapi.find(`/Observation?subject=${idOf(ann)}`)).toEqual(sorted(ofAnn, ofDevice));
      expect(await hapi.find(`/Observation?subject=${ann}`)).toEqual([ofAnn]);
      expect(await hapi.find(`/Observation?patient=${idOf(ann)}`)).toEqual([ofAnn]);
    });

    it('compares an absolute reference as text', async () => {
      expect(await hapi.find(`/Observation?patient=https://elsewhere.example/fhir/${ann}`)).toEqual([]);
    });

    it('finds by `patient` nothing that belongs to the compartment only through `performer`', async () => {
      expect(await hapi.find(`/Observation?patient=${ann}`)).toEqual([ofAnn]);
      expect(await hapi.find(`/Observation?performer=${ann}`)).toEqual([ofBob]);
    });

    it('lets chains, _has, _list and chained sorts test resources that are not returned', async () => {
      const list = await hapi.add('List', { subject: to(bob), entry: [{ item: to(ofAnn) }] });
      expect(await hapi.find(`/Observation?patient.general-practitioner=${doctor}`)).toEqual([ofAnn]);
      expect(await hapi.find(`/Observation?subject:Patient.family=B${code}`)).toEqual([ofBob]);
      expect(await hapi.find(`/Patient?_has:Observation:performer:code=${code}`)).toEqual([ann]);
      expect(await hapi.find(`/Observation?_list=${idOf(list)}`)).toEqual([ofAnn]);
      expect(await hapi.find(`/Observation?code=${code}&_sort=Patient:patient.family&_count=1`)).toEqual([ofAnn]);
      expect(await hapi.find(`/Observation?code=${code}&_sort=-Patient:patient.family&_count=1`)).toEqual([ofBob]);
    });

    it('includes resources of other patients in a narrowed search', async () => {
      const narrowed = `/Observation?patient=${ann}`;
      expect(await hapi.find(`${narrowed}&_include=Observation:has-member`)).toContain(ofBob);
      expect(await hapi.find(`${narrowed}&_include=*`)).toContain(ofBob);
      for (const modifier of ['iterate', 'recurse']) {
        const includes = `_include=Observation:has-member&_include:${modifier}=Observation:subject`;
        expect(await hapi.find(`${narrowed}&${includes}`)).toContain(bob);
      }
      expect(await hapi.find(`/Patient?_id=${idOf(ann)}&_revinclude=Observation:performer`)).toContain(ofBob);
    });

    it('merges the URL and the form of a POST search', async () => {
      const answer = await hapi.send('POST', `/Observation/_search?patient=${ann}`, `code=${code}`, form);
      expect(entriesOf(answer)).toEqual([ofAnn]);
    });

    it('keeps the URL parameters of a POST search that has no form', async () => {
      const answer = await hapi.send('POST', `/Observation/_search?patient=${ann}`, undefined, {
        'cache-control': 'no-cache',
      });
      expect(entriesOf(answer)).toEqual([ofAnn]);
    });

    it('drops every parameter of a compressed form', async () => {
      const headers = { ...form, 'content-encoding': 'gzip', 'cache-control': 'no-cache' };
      const answer = await hapi.send('POST', '/Observation/_search', gzipSync(`patient=${ann}`), headers);
      expect(answer.status).toBe(200);
      expect(answer.json.entry.length).toBeGreaterThan(1);
    });

    it.each(['_summary=count', '_count=0'])('answers %s with a number and nothing to check', async (parameter) => {
      const { json } = await hapi.get(`/Observation?code=${code}&${parameter}`);
      expect([json.total, json.entry]).toEqual([2, undefined]);
    });

    it('ignores a patient parameter on the history of a type or of the system', async () => {
      for (const path of ['/Observation/_history', '/_history']) {
        const answer = await hapi.get(`${path}?patient=Patient/${unique()}&_count=2`);
        expect(answer.json.entry, path).toHaveLength(2);
      }
    });

    it('cuts a history to the length it had when last asked for, even with no-cache, unless given _since', async () => {
      const record = await hapi.add('Flag');
      await hapi.get(`/${record}/_history`);
      await hapi.put(record, { language: 'de' });
      expect(await hapi.find(`/${record}/_history`)).toHaveLength(1);
      expect(await hapi.find(`/${record}/_history?_since=1970-01-01T00:00:00Z`)).toHaveLength(2);
    });

    it("keeps another patient's version in the history of a record that moved", async () => {
      const moved = await hapi.add('Condition', { subject: to(bob) });
      await hapi.put(moved, { subject: to(ann) });
      const { json } = await hapi.get(`/${moved}/_history`);
      expect(json.entry.map(({ resource }: any) => resource.subject.reference)).toEqual([ann, bob]);
    });
  });

  describe('paging', () => {
    const firstPage = () => hapi.get(`/Observation?code=${code}&_count=1&_sort=_lastUpdated`);

    it('links by a search id that names no type or patient and is also the id of the Bundle', async () => {
      const page = await firstPage();
      const link = new URL(nextLink(page));
      expect(link.origin + link.pathname).toBe(hapi.base);
      expect(Object.fromEntries(link.searchParams)).toEqual({
        _getpages: page.json.id,
        _getpagesoffset: '1',
        _count: '1',
        _pretty: 'true',
        _bundletype: 'searchset',
      });
    });

    it('serves any part of a search, in any shape, to whoever knows its id', async () => {
      const pages = `?_getpages=${(await firstPage()).json.id}&_getpagesoffset=0`;
      expect(await hapi.find(`${pages}&_count=5`)).toEqual(sorted(ofAnn, ofBob));
      expect((await hapi.get(`${pages}&_count=1&_elements=code`)).json.entry[0].resource.subject).toBeUndefined();
    });

    it('loads nothing more for an _include added to a page link', async () => {
      expect(await hapi.find(`${nextLink(await firstPage())}&_include=Observation:subject`)).toEqual([ofAnn]);
    });

    it('answers 410 for a search it no longer knows', async () => {
      expect((await hapi.get(`?_getpages=${unique()}&_getpagesoffset=0&_count=1`)).status).toBe(410);
    });

    it('repeats the whole query in links when paged by _offset', async () => {
      const link = new URL(nextLink(await hapi.get(`/Observation?code=${code}&_count=1&_offset=0`)));
      expect(Object.fromEntries(link.searchParams)).toEqual({ code, _count: '1', _offset: '1' });
    });

    it('reuses the result of an identical search unless told no-cache', async () => {
      const search = `/Flag?patient=${ann}`;
      const first = await hapi.add('Flag', { subject: to(ann) });
      await hapi.send('GET', search);
      const second = await hapi.add('Flag', { subject: to(ann) });
      expect(entriesOf(await hapi.send('GET', search))).toEqual([first]);
      expect(await hapi.find(search)).toEqual(sorted(first, second));
    });

    it('reuses the result for an absolute reference as that of the relative one', async () => {
      const record = await hapi.add('Procedure', { subject: to(ann) });
      await hapi.get(`/Procedure?patient=https://elsewhere.example/fhir/${ann}`);
      expect(entriesOf(await hapi.send('GET', `/Procedure?patient=${ann}`))).toEqual([]);
      expect(await hapi.find(`/Procedure?patient=${ann}`)).toEqual([record]);
    });

    it('gives 20 entries a page by default, and as many as asked for', async () => {
      const entry = { resource: { resourceType: 'Goal', subject: to(bob) }, request: { method: 'POST', url: 'Goal' } };
      await hapi.bundle('transaction', Array(60).fill(entry));
      expect(await hapi.find(`/Goal?patient=${bob}`)).toHaveLength(20);
      expect(await hapi.find(`/Goal?patient=${bob}&_count=100000`)).toHaveLength(60);
    });

    it('builds its links from the Host header, and by default not from forwarding headers', async () => {
      const fullUrl = async (headers: Record<string, string>) =>
        (await hapi.get(`/Observation?patient=${ann}`, headers)).json.entry[0].fullUrl;
      expect(await fullUrl({ host: 'other.example' })).toBe(`http://other.example/fhir/${ofAnn}`);
      expect(await fullUrl({ 'x-forwarded-host': 'other.example' })).toBe(`${hapi.base}/${ofAnn}`);
    });
  });
});
