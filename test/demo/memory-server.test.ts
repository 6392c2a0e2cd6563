import { afterAll, beforeAll, expect, it } from 'vitest';
import { startMemoryServer } from '../upstreams/memory.ts';
import type { MemoryServer } from '../upstreams/memory.ts';

let server: MemoryServer;

async function call(method: string, path: string, body?: unknown, headers: Record<string, string> = {}) {
  const response = await fetch(path.startsWith('http') ? path : `${server.url}/${path}`, {
    method,
    headers: { 'content-type': 'application/fhir+json', accept: 'application/fhir+json', ...headers },
    body: typeof body === 'string' ? body : JSON.stringify(body),
  });
  return { status: response.status, headers: response.headers, body: (await response.json()) as any };
}
const ids = async (query: string) => (await call('GET', query)).body.entry?.map((e: any) => e.resource.id) ?? [];
const put = (resource: any) => ({
  resource,
  request: { method: 'PUT', url: `${resource.resourceType}/${resource.id}` },
});
const transaction = (...entry: unknown[]) => call('POST', '', { resourceType: 'Bundle', type: 'transaction', entry });
const observation = (id: string, patient: string, date: string) => ({
  resourceType: 'Observation',
  id,
  code: { coding: [{ system: 'urn:codes', code: id }] },
  subject: { reference: `Patient/${patient}` },
  effectiveDateTime: date,
});

beforeAll(async () => {
  server = await startMemoryServer();
  await transaction(
    put({ resourceType: 'Patient', id: 'a', name: [{ family: 'Abara' }] }),
    put({ resourceType: 'Patient', id: 'b', meta: { security: [{ system: 'urn:labels', code: 'R' }] } }),
    put(observation('a1', 'a', '2021-05-01')),
    put(observation('a2', 'a', '2020-05-01')),
    put(observation('b1', 'b', '2022-05-01')),
  );
}, 60_000);
afterAll(() => server.close());

it('states its base and its search parameters', async () => {
  const { body } = await call('GET', 'metadata');
  expect(body.implementation.url).toBe(server.url);
  const observations = body.rest[0].resource.find((resource: any) => resource.type === 'Observation');
  expect(observations.searchParam.map((p: any) => p.name)).toEqual(expect.arrayContaining(['patient', '_id']));
});

it.each([
  ['Observation?patient=a', ['a1', 'a2']],
  ['Observation?patient=Patient/a,Patient/b&subject=Patient/b', ['b1']],
  ['Observation?code=urn:codes|a2', ['a2']],
  ['Observation?date=ge2021-01-01&_sort=-date', ['b1', 'a1']],
  ['Observation?subject:Patient.name=abara', ['a1', 'a2']],
  ['Patient?_has:Observation:patient:code=b1', ['b']],
  ['Patient?_security=urn:labels|R', ['b']],
  ['Patient?_security:not=urn:labels|R', ['a']],
  ['Observation?_id=b1&_include=Observation:subject', ['b1', 'b']],
  ['Patient?_id=b&_revinclude=Observation:patient', ['b', 'b1']],
  ['Patient/b/$everything', ['b', 'b1']],
])('finds %s', async (query, expected) => {
  expect(await ids(query)).toEqual(expected);
});

it('refuses an unknown search parameter', async () => {
  expect((await call('GET', 'Observation?colour=red')).status).toBe(400);
});

it('pages a posted search, merging the URL and the form', async () => {
  const form = { 'content-type': 'application/x-www-form-urlencoded' };
  const { body } = await call('POST', 'Observation/_search?_count=1', 'patient=a', form);
  expect(body).toMatchObject({ total: 2, entry: [{ fullUrl: `${server.url}/Observation/a1` }] });
  expect(await ids(body.link.find((link: any) => link.relation === 'next').url)).toEqual(['a2']);
});

it('versions writes, honours If-Match and remembers deletions', async () => {
  const device = { resourceType: 'Device', id: 'd' };
  const created = await call('PUT', 'Device/d', device);
  expect([created.status, created.headers.get('location')]).toEqual([201, `${server.url}/Device/d/_history/1`]);
  expect((await call('PUT', 'Device/d', device, { 'if-match': 'W/"1"' })).headers.get('etag')).toBe('W/"2"');
  expect((await call('PUT', 'Device/d', device, { 'if-match': 'W/"1"' })).status).toBe(412);
  await call('DELETE', 'Device/d');
  expect((await call('GET', 'Device/d')).status).toBe(410);
  expect((await call('GET', 'Device/d/_history/1')).status).toBe(200);
  expect((await call('GET', 'Device/d/_history')).body.total).toBe(3);
});

it('creates conditionally only once', async () => {
  const create = () =>
    call(
      'POST',
      'Device',
      { resourceType: 'Device', identifier: [{ value: 'x' }] },
      { 'if-none-exist': 'identifier=x' },
    );
  expect([(await create()).status, (await create()).status]).toEqual([201, 200]);
});

it('resolves aliases in a transaction, and undoes one that fails', async () => {
  const owner = { fullUrl: 'urn:uuid:1', resource: { resourceType: 'Organization' } };
  const { body } = await transaction(put({ resourceType: 'Device', id: 'e', owner: { reference: owner.fullUrl } }), {
    ...owner,
    request: { method: 'POST', url: 'Organization' },
  });
  expect(body.entry[0].resource.owner.reference).toBe(`Organization/${body.entry[1].resource.id}`);

  const failed = await transaction(put({ resourceType: 'Device', id: 'f' }), {
    request: { method: 'GET', url: 'Device/missing' },
  });
  expect([failed.status, (await call('GET', 'Device/f')).status]).toEqual([404, 404]);
});

it('stores and serves a raw Binary', async () => {
  await call('PUT', 'Binary/note', 'hello', { 'content-type': 'text/plain', 'x-security-context': 'Patient/a' });
  const response = await fetch(`${server.url}/Binary/note`);
  expect([await response.text(), response.headers.get('x-security-context')]).toEqual(['hello', 'Patient/a']);
});
