import { randomUUID } from 'node:crypto';
import { beforeAll, describe, expect, it } from 'vitest';
import { available } from '../support/prerequisites.ts';
import { idOf, to, unique, useHapi } from './direct.ts';

describe.runIf(available('java'))('HAPI on its own', () => {
  const hapi = useHapi();
  const mrn = unique();
  const jsonPatch = { 'content-type': 'application/json-patch+json' };
  const amend = [{ op: 'add', path: '/status', value: 'amended' }];
  const stale = { 'if-match': 'W/"7"' };
  const create = (content: object, headers = {}) =>
    hapi.send('POST', '/Observation', { resourceType: 'Observation', ...content }, headers);
  const read = async (reference: string) => (await hapi.get(`/${reference}`)).json;
  let ann: string, bob: string;

  beforeAll(async () => {
    ann = await hapi.add('Patient');
    bob = await hapi.add('Patient', { identifier: [{ value: mrn }] });
  });

  describe('writes', () => {
    it('creates by PUT, but not under an id of digits', async () => {
      expect((await hapi.put(`Observation/${unique()}`)).status).toBe(201);
      expect((await hapi.put('Observation/987654321012')).status).toBe(400);
    });

    it('revives a deleted resource by PUT, together with its history', async () => {
      const record = await hapi.add('Observation', { subject: to(bob) });
      await hapi.send('DELETE', `/${record}`);
      await hapi.put(record, { subject: to(ann) });
      expect((await read(`${record}/_history/1`)).subject).toEqual(to(bob));
      expect((await read(record)).subject).toEqual(to(ann));
    });

    it('lets a Content-Location header choose which resource a PUT replaces', async () => {
      const [named, other] = [await hapi.add('Observation'), await hapi.add('Observation')];
      const body = { resourceType: 'Observation', id: idOf(other), status: 'final' };
      await hapi.send('PUT', `/${named}`, body, { 'content-location': other });
      expect([(await read(named)).status, (await read(other)).status]).toEqual([undefined, 'final']);
    });

    it('honours If-Match on PUT and PATCH, and ignores it on DELETE', async () => {
      const record = await hapi.add('Observation');
      expect((await hapi.put(record, { status: 'final' }, stale)).status).toBe(409);
      expect((await hapi.send('PATCH', `/${record}`, amend, { ...jsonPatch, ...stale })).status).toBe(409);
      expect((await hapi.send('DELETE', `/${record}`, undefined, stale)).status).toBe(200);
      expect((await hapi.get(`/${record}`)).status).toBe(410);
    });

    it('treats ifMatch in a transaction the same way', async () => {
      const url = await hapi.add('Observation');
      const resource = { resourceType: 'Observation', id: idOf(url), status: 'final' };
      const entry = (method: string) => ({ request: { method, url, ifMatch: 'W/"7"' } });
      expect((await hapi.bundle('transaction', [{ ...entry('PUT'), resource }])).status).toBe(409);
      expect((await hapi.bundle('transaction', [entry('DELETE')])).status).toBe(200);
      expect((await hapi.get(`/${url}`)).status).toBe(410);
    });

    it('resolves conditional writes over the whole server', async () => {
      const identifier = [{ value: unique() }];
      const search = `identifier=${identifier[0]!.value}`;
      const ofBob = await hapi.add('Observation', { subject: to(bob), identifier });
      const existing = await create({ subject: to(ann), identifier }, { 'if-none-exist': `Observation?${search}` });
      expect([existing.status, existing.json.subject]).toEqual([200, to(bob)]);
      await hapi.send('PUT', `/Observation?${search}`, { resourceType: 'Observation', subject: to(ann), identifier });
      await hapi.send('PATCH', `/Observation?${search}`, amend, jsonPatch);
      expect(await read(ofBob)).toMatchObject({ subject: to(ann), status: 'amended' });
      await hapi.send('DELETE', `/Observation?${search}`);
      expect((await hapi.get(`/${ofBob}`)).status).toBe(410);
    });

    it('refuses a conditional delete with several matches', async () => {
      const identifier = [{ value: unique() }];
      await Promise.all([create({ identifier }), create({ identifier })]);
      expect((await hapi.send('DELETE', `/Observation?identifier=${identifier[0]!.value}`)).status).toBe(412);
    });

    it('runs a reference that holds a question mark as a search, outside transactions too', async () => {
      expect((await create({ subject: to(`Patient?identifier=${mrn}`) })).json.subject).toEqual(to(bob));
    });

    it('refuses absolute references to other servers', async () => {
      expect((await create({ subject: to(`https://elsewhere.example/fhir/${ann}`) })).status).toBe(400);
    });

    it('refuses absolute references to itself too, unless it is configured with that base', async () => {
      expect((await create({ subject: to(`${hapi.base}/${ann}`) })).status).toBe(400);
    });

    it('drops the version of a reference', async () => {
      const record = await hapi.add('Observation', { subject: to(`${ann}/_history/1`) });
      expect((await read(record)).subject).toEqual(to(ann));
    });

    it('says whether the target of a reference is missing or deleted', async () => {
      const deleted = await hapi.add('Patient');
      await hapi.send('DELETE', `/${deleted}`);
      expect((await create({ subject: to(deleted) })).text).toContain('is deleted');
      expect((await create({ subject: to(`${deleted}x`) })).text).toContain('not found');
    });

    it('names a referring resource when it refuses a delete', async () => {
      const target = await hapi.add('Observation', { subject: to(ann) });
      const referrer = await hapi.add('Observation', { subject: to(bob), hasMember: [to(target)] });
      const { status, text } = await hapi.send('DELETE', `/${target}`);
      expect([status, text]).toEqual([409, expect.stringContaining(referrer)]);
    });

    it('applies JSON Patch, XML Patch and FHIRPath Patch, to the patient as to anything else', async () => {
      const record = await hapi.add('Observation', { subject: to(ann) });
      const patch = async (body: unknown, headers = {}) =>
        (await hapi.send('PATCH', `/${record}`, body, headers)).json.subject;
      expect(await patch([{ op: 'replace', path: '/subject/reference', value: bob }], jsonPatch)).toEqual(to(bob));
      const xml = `<diff xmlns:f="http://hl7.org/fhir"><replace sel="f:Observation/f:subject/f:reference/@value">${ann}</replace></diff>`;
      expect(await patch(xml, { 'content-type': 'application/xml-patch+xml' })).toEqual(to(ann));
      const part = [
        { name: 'type', valueCode: 'replace' },
        { name: 'path', valueString: 'Observation.subject' },
        { name: 'value', valueReference: to(bob) },
      ];
      expect(await patch({ resourceType: 'Parameters', parameter: [{ name: 'operation', part }] })).toEqual(to(bob));
    });

    it('parses what is not JSON, keeps the last of duplicate keys and the first of too many values', async () => {
      const stored = async (members: string) =>
        (await hapi.send('POST', '/Observation', `{"resourceType":"Observation",${members}}`)).json;
      const [first, second] = [JSON.stringify(to(ann)), JSON.stringify(to(bob))];
      expect(await stored(`'status':'final',"valueInteger":+1`)).toMatchObject({ status: 'final', valueInteger: 1 });
      expect((await stored(`"subject":${first},"subject":${second}`)).subject).toEqual(to(bob));
      expect((await stored(`"subject":[${first},${second}]`)).subject).toEqual(to(ann));
    });

    it('reads a reference under its name with "Resource" added', async () => {
      expect((await create({ subjectResource: to(bob) })).json.subject).toEqual(to(bob));
    });

    it('keeps the precision of a decimal', async () => {
      const body = '{"resourceType":"Observation","valueQuantity":{"value":1.50}}';
      expect((await hapi.send('POST', '/Observation', body)).text).toContain('"value": 1.50');
    });

    it('carries old labels into a new version unless a header or an operation removes them', async () => {
      const security = [{ system: 'urn:labels', code: 'secret' }];
      const record = await hapi.add('Observation', { meta: { security } });
      await hapi.put(record, { status: 'final' });
      expect((await read(record)).meta.security).toEqual(security);
      await hapi.put(record, { status: 'amended' }, { 'x-meta-snapshot-mode': 'SECURITY_LABEL' });
      expect((await read(record)).meta.security).toBeUndefined();
      const labels = { resourceType: 'Parameters', parameter: [{ name: 'meta', valueMeta: { security } }] };
      await hapi.send('POST', `/${record}/$meta-add`, labels);
      expect((await read(record)).meta.security).toEqual(security);
      await hapi.send('POST', `/${record}/$meta-delete`, labels);
      expect((await read(record)).meta.security).toBeUndefined();
    });

    it('returns the stored resource from a write unless asked not to', async () => {
      expect((await create({ status: 'final' })).json.status).toBe('final');
      expect(await create({ status: 'final' }, { prefer: 'return=minimal' })).toMatchObject({ status: 201, text: '' });
    });

    it('sends Location for a POST, and only Content-Location for a PUT that creates', async () => {
      expect((await create({})).headers.location).toMatch(/\/Observation\/\d+\/_history\/1$/);
      const { headers } = await hapi.put(`Observation/${unique()}`);
      expect([headers.location, headers['content-location']]).toEqual([
        undefined,
        expect.stringMatching(/_history\/1$/),
      ]);
    });

    it('neither cascades nor expunges on a delete by default', async () => {
      const patient = await hapi.add('Patient');
      const record = await hapi.add('Observation', { subject: to(patient) });
      expect(
        (await hapi.send('DELETE', `/${patient}?_cascade=delete`, undefined, { 'x-cascade': 'delete' })).status,
      ).toBe(409);
      await hapi.send('DELETE', `/Observation?_id=${idOf(record)}&_expunge=true`);
      expect((await hapi.get(`/${record}`)).status).toBe(200);
    });

    it('stores X-Request-Id in the resource, and by default not X-Request-Source', async () => {
      const { json } = await create({}, { 'x-request-source': 'urn:anyone', 'x-request-id': 'abc' });
      expect(json.meta.source).toBe('#abc');
    });

    it('knows no method-override header', async () => {
      const record = await hapi.add('Observation');
      expect((await hapi.get(`/${record}`, { 'x-http-method-override': 'DELETE' })).json.id).toBe(idOf(record));
      expect((await hapi.get(`/${record}`)).status).toBe(200);
    });
  });

  describe('batch and transaction', () => {
    const get = (url: string) => ({ request: { method: 'GET', url } });
    const post = (resource: any, fullUrl?: string) => ({
      fullUrl,
      resource,
      request: { method: 'POST', url: resource.resourceType },
    });
    const created = (entry: any): string => entry.response.location.split('/_history')[0];

    it('runs reads after the writes, operations included, and undoes nothing when one fails', async () => {
      const flag = post({ resourceType: 'Flag', subject: to(ann) });
      const entries = [get(`Flag?patient=${ann}`), get(`${ann}/$meta`), get(`Flag/${unique()}`), flag];
      const { entry } = (await hapi.bundle('transaction', entries)).json;
      expect(entry[0].resource.entry).toHaveLength(1);
      expect(entry[1].resource.resourceType).toBe('Parameters');
      expect(entry[2].response.status).toMatch(/^404/);
      expect((await hapi.get(`/${created(entry[3])}`)).status).toBe(200);
    });

    it('routes a paging entry to the paging handler, which then fails', async () => {
      const { id } = (await hapi.get(`/Patient?_id=${idOf(ann)},${idOf(bob)}&_count=1`)).json;
      const { entry } = (await hapi.bundle('batch', [get(`?_getpages=${id}&_getpagesoffset=0&_count=2`)])).json;
      expect(entry[0].response.status).toMatch(/^500/);
    });

    it('runs a Bundle with no type as a transaction', async () => {
      expect((await hapi.bundle(undefined, [post({ resourceType: 'Flag' })])).json.type).toBe('transaction-response');
    });

    it('stores a POST entry by the type of its body, whatever its URL says', async () => {
      const entry = { resource: { resourceType: 'Patient' }, request: { method: 'POST', url: 'Flag' } };
      expect(created((await hapi.bundle('transaction', [entry])).json.entry[0])).toMatch(/^Patient\//);
    });

    it('redirects references that equal the fullUrl or the id of a created entry', async () => {
      const uuid = `urn:uuid:${randomUUID()}`;
      const cases = [
        [uuid, post({ resourceType: 'Patient' }, uuid)],
        [ann, post({ resourceType: 'Patient' }, ann)],
        [ann, post({ resourceType: 'Patient', id: idOf(ann) })],
      ] as const;
      for (const [alias, patient] of cases) {
        const { entry } = (
          await hapi.bundle('transaction', [patient, post({ resourceType: 'Flag', subject: to(alias) })])
        ).json;
        expect((await read(created(entry[1]))).subject).toEqual(to(created(entry[0])));
      }
    });

    it('takes a JSON Patch wrapped in a Binary as a PATCH entry', async () => {
      const url = await hapi.add('Observation');
      const resource = {
        resourceType: 'Binary',
        contentType: jsonPatch['content-type'],
        data: btoa(JSON.stringify(amend)),
      };
      await hapi.bundle('transaction', [{ resource, request: { method: 'PATCH', url } }]);
      expect((await read(url)).status).toBe('amended');
    });

    it('reports a failed batch entry in response.outcome and goes on', async () => {
      const broken = post({ resourceType: 'Flag', subject: to(`Patient/${unique()}`) });
      const { entry } = (await hapi.bundle('batch', [broken, post({ resourceType: 'Flag' })])).json;
      expect(entry[0].response).toMatchObject({
        status: '400 Bad Request',
        outcome: { resourceType: 'OperationOutcome' },
      });
      expect(entry[1].response.status).toBe('201 Created');
    });
  });
});
