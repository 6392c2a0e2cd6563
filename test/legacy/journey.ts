import { expect } from 'vitest';
import type { TestGateway } from '../support/gateway.ts';
import { observationOf, OBSERVATIONS_EACH } from './records.ts';

/** An app for one patient reads, searches, pages and writes, and reaches nothing of the other. */
export async function expectIsolatedJourney(gateway: TestGateway, [own, other]: [string, string], hidden: string[]) {
  const token = await gateway.launch({ user: 'Practitioner/dr1', patient: own, scope: 'patient/*.cruds' });
  async function call(status: number | number[], path: string, init?: Parameters<TestGateway['fhir']>[2]) {
    const answer = await gateway.fhir(token, path, init);
    const text = await answer.text();
    expect([status].flat(), `${init?.method ?? 'GET'} ${path}: ${text}`).toContain(answer.status);
    // Neither the server's own addresses nor the other patient may show, in a body or a header.
    const all = text + JSON.stringify([...answer.headers]);
    expect(
      [...hidden, ...(answer.ok ? [other] : [])].filter((secret) => all.includes(secret)),
      all,
    ).toEqual([]);
    return { body: text && JSON.parse(text), headers: answer.headers };
  }
  async function idsOnAllPages(path: string, init?: object): Promise<string[]> {
    const { body } = await call(200, path, init);
    const next = body.link?.find(({ relation }: any) => relation === 'next')?.url;
    const ids = (body.entry ?? []).map(({ resource }: any) => resource.id);
    return [...ids, ...(next ? await idsOnAllPages(next) : [])].sort();
  }

  await call(200, `Patient/${own}`);
  await call(200, `Observation/${own}-0`);
  await call(404, `Patient/${other}`);
  await call(404, `Observation/${other}-0`);

  const all = Array.from({ length: OBSERVATIONS_EACH }, (_, index) => `${own}-${index}`);
  for (const search of ['', `&patient=${own}`, `&patient=Patient/${own}`, `&subject=Patient/${own}`]) {
    expect(await idsOnAllPages(`Observation?_count=2${search}`), search).toEqual(all);
  }
  const form = new URLSearchParams({ patient: own, _count: '2' });
  expect(await idsOnAllPages('Observation/_search', { method: 'POST', body: form })).toEqual(all);
  // Too long to be sent by GET where there is a choice.
  form.set('_id', [...all, ...Array.from({ length: 110 }, (_, index) => `${own}-absent-${index}`)].join(','));
  form.set('_count', '50');
  expect(await idsOnAllPages('Observation/_search', { method: 'POST', body: form })).toEqual(all);
  await call(403, `Observation?patient=${other}`);

  const { headers } = await call(201, 'Observation', { method: 'POST', body: observationOf(own) });
  const location = headers.get('location')!.replace(/\/_history\/.*/, '');
  const { body: created } = await call(200, location);
  await call(200, location, { method: 'PUT', body: { ...created, status: 'amended' } });
  expect((await call(200, location)).body.status).toBe('amended');
  await call(403, 'Observation', { method: 'POST', body: observationOf(other) });
  await call(403, location, { method: 'PUT', body: { ...observationOf(other), id: created.id } });
  await call([403, 404], `Observation/${other}-0`, {
    method: 'PUT',
    body: { ...observationOf(own), id: `${other}-0` },
  });
  await call([200, 204], location, { method: 'DELETE' });
  await call(404, location);

  // A token for many patients has no narrowing of its own, and its searches must be put in the server's words too.
  const wide = await gateway.launch({ user: 'Practitioner/dr1', scope: 'user/*.rs' });
  for (const search of [`patient=${own}`, `subject=Patient/${own}`]) {
    const { entry = [] }: any = await (await gateway.fhir(wide, `Observation?${search}`)).json();
    expect(entry.map(({ resource }: any) => resource.id).sort(), search).toEqual(all);
  }
}
