import { gunzipSync, gzipSync } from 'node:zlib';
import { beforeAll, describe, expect, it } from 'vitest';
import { available } from '../support/prerequisites.ts';
import { idOf, to, useHapi } from './direct.ts';

describe.runIf(available('java'))('HAPI on its own', () => {
  const hapi = useHapi();
  const fhirJson = { accept: 'application/fhir+json' };
  let patient: string, record: string;

  beforeAll(async () => {
    patient = await hapi.add('Patient');
    const text = { status: 'generated', div: '<div xmlns="http://www.w3.org/1999/xhtml">Well</div>' };
    record = await hapi.add('Observation', { subject: to(patient), status: 'final', text });
  });

  describe('reads', () => {
    it('defaults to indented JSON, lets _format beat Accept and shows browsers a page', async () => {
      expect((await hapi.get(`/${record}`)).text).toMatch(/^{\n +"resourceType"/);
      expect((await hapi.get(`/${record}?_format=xml`, fhirJson)).text).toMatch(/^<Observation/);
      expect((await hapi.get(`/${record}?_format=ttl`, fhirJson)).headers['content-type']).toContain('turtle');
      expect((await hapi.get(`/${record}`, { accept: 'text/html' })).headers['content-type']).toContain('text/html');
    });

    it.each(['_elements=status', '_elements:exclude=Observation.subject'])(
      'can lose the patient under %s',
      async (query) => {
        const { json } = await hapi.get(`/${record}?${query}`);
        expect([json.status, json.subject]).toEqual(['final', undefined]);
      },
    );

    it('answers _summary=text with bare HTML', async () => {
      expect((await hapi.get(`/${record}?_summary=text`)).text).toMatch(/^<div/);
    });

    it('compresses answers on request and inflates compressed requests', async () => {
      const { bytes } = await hapi.get(`/${record}`, { 'accept-encoding': 'gzip' });
      expect(JSON.parse(gunzipSync(bytes).toString()).id).toBe(idOf(record));
      const body = gzipSync('{"resourceType":"Patient"}');
      expect((await hapi.send('POST', '/Patient', body, { 'content-encoding': 'gzip' })).status).toBe(201);
    });

    it('sends JSON in many small chunks unless it compresses', async () => {
      const chunks = async (encoding: string) => (await hapi.get(`/${record}`, { 'accept-encoding': encoding })).chunks;
      expect(await chunks('identity')).toBeGreaterThan(await chunks('gzip'));
    });

    it('answers HEAD and conditional reads with no body to check', async () => {
      expect(await hapi.send('HEAD', `/${record}`)).toMatchObject({ status: 200, text: '' });
      const tomorrow = new Date(Date.now() + 86_400_000).toUTCString();
      expect(await hapi.get(`/${record}`, { 'if-none-match': 'W/"1"' })).toMatchObject({ status: 304, text: '' });
      expect(await hapi.get(`/${record}`, { 'if-modified-since': tomorrow })).toMatchObject({ status: 304, text: '' });
    });

    it('tells a deleted resource from a missing one, with the time and the version', async () => {
      const deleted = await hapi.add('Observation');
      await hapi.send('DELETE', `/${deleted}`);
      const { status, headers, text } = await hapi.get(`/${deleted}`);
      expect([status, headers.location]).toEqual([410, `${hapi.base}/${deleted}/_history/2`]);
      expect(text).toMatch(/deleted at \d{4}-/);
      expect((await hapi.get(`/${deleted}x`)).status).toBe(404);
    });

    it('sends the version, its own address and open CORS headers', async () => {
      expect((await hapi.get(`/${record}`, { origin: 'https://any.example' })).headers).toMatchObject({
        etag: 'W/"1"',
        'last-modified': expect.stringContaining('GMT'),
        'content-location': `${hapi.base}/${record}/_history/1`,
        'access-control-allow-origin': 'https://any.example',
      });
    });

    it('takes many spellings of a path for the same resource', async () => {
      const id = idOf(record);
      const spellings = [
        `//Observation//${id}/`,
        `/%4Fbservation/%66${id.slice(1)}`,
        `/Observation/%2566${id.slice(1)}`,
      ];
      for (const path of spellings) expect((await hapi.get(path)).json.id, path).toBe(id);
    });

    it('takes what follows a semicolon as part of the id', async () => {
      expect((await hapi.get(`/${record};a=b`)).status).toBe(404);
    });
  });

  describe('Binary', () => {
    const store = (contentType: string) =>
      hapi.add('Binary', { contentType, securityContext: to(patient), data: btoa('{}') });

    it.each(['text/plain', 'application/json', 'application/fhir+json'])(
      'sends %s content raw by default and as a resource when FHIR is asked for',
      async (contentType) => {
        const binary = await store(contentType);
        const raw = await hapi.get(`/${binary}`);
        expect(raw.text).toBe('{}');
        expect(raw.headers).toMatchObject({ 'content-disposition': 'Attachment;', 'x-security-context': patient });
        const wrapped = await hapi.get(`/${binary}`, fhirJson);
        expect(wrapped.json).toMatchObject({ resourceType: 'Binary', data: btoa('{}') });
        expect(wrapped.headers['x-security-context']).toBe(patient);
      },
    );

    it('sends JSON content raw to a client that accepts plain JSON', async () => {
      const binary = await store('application/json');
      expect((await hapi.get(`/${binary}`, { accept: 'application/json' })).text).toBe('{}');
    });

    it('gives the security context without the data in a summary', async () => {
      const binary = await store('text/plain');
      const read = (await hapi.get(`/${binary}?_summary=true`, fhirJson)).json;
      const found = (await hapi.get(`/Binary?_id=${idOf(binary)}&_summary=true`)).json.entry[0].resource;
      for (const summary of [read, found])
        expect([summary.securityContext, summary.data]).toEqual([to(patient), undefined]);
    });

    it('takes the security context of raw content from a header', async () => {
      const headers = { ...fhirJson, 'content-type': 'text/plain', 'x-security-context': patient };
      expect((await hapi.send('POST', '/Binary', 'hello', headers)).json.securityContext).toEqual(to(patient));
    });

    it('stores a Binary resource sent as plain JSON as content, with no security context', async () => {
      const resource = { resourceType: 'Binary', contentType: 'text/plain', securityContext: to(patient) };
      const { json } = await hapi.send('POST', '/Binary', resource, {
        ...fhirJson,
        'content-type': 'application/json',
      });
      expect([json.contentType, json.securityContext]).toEqual(['application/json', undefined]);
    });
  });
});
