import { randomUUID } from 'node:crypto';
import { beforeAll, describe, expect, it } from 'vitest';
import { compileMatcher, parseCriteria } from '../../src/fhir/criteria.ts';
import { valuesAt } from '../../src/fhir/json.ts';
import { loadModel } from '../../src/fhir/load-model.ts';
import type { FhirVersion, SearchParameter } from '../../src/fhir/model.ts';
import { available } from '../support/prerequisites.ts';
import { hapiUrl } from '../upstreams/hapi.ts';
import { sampleTransactions } from '../upstreams/samples.ts';

const run = randomUUID().slice(0, 8);
const id = (name: string) => `${run}-${name}`;
const to = (type: string, name: string) => ({ reference: `${type}/${id(name)}` });
const coded = (system: string | undefined, code: string) => ({ coding: [{ system, code }] });

/** Resources on HAPI under a tag of their own, and the means to put one search to both sides. */
async function store(version: FhirVersion, entries: any[]) {
  const base = await hapiUrl(version);
  const model = loadModel(version);
  const tag = randomUUID();
  const call = async (path: string, init?: RequestInit): Promise<any> => {
    const headers = { 'content-type': model.mediaType, accept: model.mediaType, 'cache-control': 'no-cache' };
    const response = await fetch(base + path, { ...init, headers });
    if (!response.ok) throw new Error(`${path}: ${await response.text()}`);
    return response.json();
  };
  const search = async (type: string, query: string): Promise<any[]> => {
    const { entry = [] } = await call(`/${type}?_tag=urn:test%7C${tag}&_count=1000&${query}`);
    return entry.map(({ resource }: any) => resource);
  };
  for (const { resource } of entries) {
    resource.meta = { ...resource.meta, tag: [...(resource.meta?.tag ?? []), { system: 'urn:test', code: tag }] };
  }
  await call('', {
    method: 'POST',
    body: JSON.stringify({ resourceType: 'Bundle', type: 'transaction', entry: entries }),
  });
  const held = new Map<string, any[]>();
  for (const type of new Set<string>(entries.map(({ resource }) => resource.resourceType))) {
    held.set(type, await search(type, ''));
  }

  async function compare(type: string, query: string) {
    const matcher = compileMatcher(parseCriteria(model, type, query, { variables: false }), [base]);
    const ids = (resources: any[]) => resources.map((each) => each.id.replace(`${run}-`, '')).sort();
    const encoded = query.replace(/[|\\+ ]|[^\0-~]/gu, encodeURIComponent);
    return { ours: ids(held.get(type)!.filter(matcher)), hapi: ids(await search(type, `${encoded}&_elements=id`)) };
  }
  return { model, held, compare };
}

const observation = (name: string, more: object) => ({
  resourceType: 'Observation',
  id: id(name),
  status: 'final',
  code: coded('urn:codes', 'a'),
  subject: to('Patient', 'ann'),
  ...more,
});

const EDGE_CASES = [
  {
    resourceType: 'Patient',
    id: id('ann'),
    active: true,
    gender: 'female',
    birthDate: '1980-02-29',
    name: [{ family: 'Müller', given: ['Ann', 'Marie'], prefix: ['Dr'] }],
    address: [{ line: ['1 Quay Road'], city: 'Galway' }],
    identifier: [{ system: 'urn:mrn', value: 'A,1|x' }],
    telecom: [{ system: 'phone', value: '555' }],
    generalPractitioner: [to('Practitioner', 'doc')],
  },
  {
    resourceType: 'Patient',
    id: id('bob'),
    active: false,
    gender: 'male',
    birthDate: '1975',
    name: [{ family: 'Muller-Smith', given: ['Bob'] }, { text: 'Annie' }],
    identifier: [{ value: '77' }],
    telecom: [{ system: 'email', value: '555' }],
  },
  { resourceType: 'Patient', id: id('blank') },
  { resourceType: 'Practitioner', id: id('doc') },
  { resourceType: 'Group', id: id('ann2'), type: 'person', actual: true },
  observation('day', { effectiveDateTime: '2024-03-10', performer: [to('Practitioner', 'doc')] }),
  observation('noon', { effectiveDateTime: '2024-03-10T12:00:00Z', code: coded('urn:other', 'a') }),
  observation('evening', { effectiveDateTime: '2024-03-10T23:30:00-05:00', code: coded(undefined, 'a') }),
  observation('instant', { effectiveInstant: '2024-03-11T00:00:00.250Z', code: coded('urn:codes', 'A') }),
  observation('week', { effectivePeriod: { start: '2024-03-04', end: '2024-03-10' }, status: 'preliminary' }),
  observation('open', { effectivePeriod: { start: '2024-03-09T08:00:00Z' }, subject: to('Patient', 'bob') }),
  observation('until', { effectivePeriod: { end: '2023-06-01T08:00:00Z' }, subject: to('Group', 'ann2') }),
  observation('timing', { effectiveTiming: { event: ['2024-01-05T08:00:00Z', '2024-02-05T08:00:00Z'] } }),
  observation('labelled', {
    code: { text: 'only text' },
    subject: undefined,
    valueString: 'Left Arm',
    meta: {
      security: [{ system: 'urn:labels', code: 'R' }],
      tag: [{ system: 'urn:tags', code: 't' }],
      profile: ['urn:p:1'],
    },
  }),
];

const SEARCHES = {
  token: [
    ...['code=a', 'code=A', 'code=urn:codes|a', 'code=|a', 'code=urn:codes|', 'code=urn:other|a,A', 'code:not=a'],
    ...['code:not=urn:other|a,urn:codes|A', 'status=preliminary', 'status:not=final', 'code=a&status=final'],
    ...[
      '_security=urn:labels|R',
      '_security=R',
      '_security:not=urn:labels|R',
      '_tag=urn:tags|t',
      '_tag:not=urn:tags|t',
    ],
    ...[`_id=${id('day')},${id('week')}`, 'Patient?active=true', 'Patient?active:not=true', 'Patient?gender:not=male'],
    ...['Patient?phone=555', 'Patient?email=555', 'Patient?telecom=555', 'Patient?identifier=|77'],
    String.raw`Patient?identifier=urn:mrn|A\,1\|x`,
  ],
  reference: [
    ...[`subject=Patient/${id('ann')}`, `subject=${id('bob')}`, `subject:Group=${id('ann2')}`, `patient=${id('bob')}`],
    ...[`performer=Practitioner/${id('doc')}`, `subject=Patient/${id('bob')},Group/${id('ann2')}`],
    `Patient?general-practitioner=${id('doc')}`,
  ],
  string: [
    ...['family=muller', 'family=MÜLLER-s', 'family:exact=Müller', 'family:contains=smi', 'name=ann', 'name=dr'],
    ...['given=marie,bob', 'address=1 quay', 'address-city=gal', 'address:contains=road'],
  ]
    .map((query) => `Patient?${query}`)
    .concat('value-string=left'),
  date: [
    ...['', 'gt', 'ge', 'lt', 'le'].map((prefix) => `date=${prefix}2024-03-10`),
    // With a month or a year, HAPI's ge and le miss the dates inside it, which its own eq finds. The specification
    // includes them, and so does the matcher.
    ...['', 'gt', 'lt'].map((prefix) => `date=${prefix}2024-03`),
    ...['gt', 'ge', 'lt', 'le'].map((prefix) => `date=${prefix}2024-03-08T12:00:00+02:00`),
    ...['date=2024', 'date=ne2024', 'date=sa2024-02-20', 'date=eb2024-02-20', 'date=2024-03-11T00:00:00Z'],
    ...['date=ge2024-01-20&date=le2024-01-21', 'date=2024-03-11T04:30:00Z', 'Patient?birthdate=1980-02'],
    ...['Patient?birthdate=1975', 'Patient?birthdate=lt1980-02-29', '_lastUpdated=gt2020&status=preliminary'],
  ],
  uri: ['_profile=urn:p:1', '_profile=urn:p,urn:p:1'],
  ':missing': [
    'code',
    'date',
    'subject',
    'patient',
    'performer',
    'value-string',
    'Patient?gender',
    'Patient?name',
  ].flatMap((name) => [`${name}:missing=true`, `${name}:missing=false`]),
};

const literal = (text: string) => encodeURIComponent(text.replace(/[\\,$|]/g, '\\$&'));

/** Searches by one parameter that a resource's own values suggest. */
function searchesFor({ name, kind, paths = [] }: SearchParameter, resource: any): string[] {
  const [value]: any[] = paths.flatMap(({ path }) => valuesAt(resource, path));
  if (value === undefined) return [];
  const { system, code = value.value ?? value } = value.coding?.[0] ?? value;
  const token =
    typeof code === 'object' ? undefined : `${/:/.test(system) ? `${system}|` : ''}${literal(String(code))}`;
  const day = (value.start ?? value).slice?.(0, 10);
  const text = [value.family ?? value.city ?? value].flat()[0];
  const searches: Record<string, unknown[]> = {
    token: token ? [`=${token}`, `:not=${token}`] : [],
    reference: /^\w+\//.test(value.reference) ? [`=${value.reference}`] : [],
    string: typeof text === 'string' ? [`=${literal(text.slice(0, 3).trim().toLowerCase())}`] : [],
    date: day ? [`=${day}`, `=ge${day}`, `=lt${day.slice(0, 4)}`] : [],
  };
  return (searches[kind] ?? []).map((rest) => name + rest);
}

describe.runIf(available('java'))("the matcher agrees with HAPI's own search", () => {
  let edges: Awaited<ReturnType<typeof store>>;
  beforeAll(async () => {
    const put = (resource: any) => ({
      resource,
      request: { method: 'PUT', url: `${resource.resourceType}/${resource.id}` },
    });
    edges = await store('R4', EDGE_CASES.map(put));
  });

  it.each(Object.entries(SEARCHES))('on %s searches', async (_kind, searches) => {
    for (const search of searches) {
      const [type, query] = (search.includes('?') ? search.split('?') : ['Observation', search]) as [string, string];
      const { ours, hapi } = await edges.compare(type, query);
      expect.soft(ours, search).toEqual(hapi);
      expect.soft(hapi.length, `${search} must tell resources apart`).toBeGreaterThan(0);
      expect.soft(hapi.length, `${search} must tell resources apart`).toBeLessThan(edges.held.get(type)!.length);
    }
  });

  const sampled = (['STU3', 'DSTU2'] as const).filter((version) => sampleTransactions(version).length > 0);
  it.each(['R4', ...sampled] as const)(
    'on searches drawn from the values of %s records',
    async (version) => {
      const entries = sampleTransactions(version).flatMap(({ entry }) => entry);
      const { model, held, compare } = entries.length > 0 ? await store(version, entries) : edges;
      const kinds = new Set<string>();
      for (const [type, resources] of held) {
        for (const parameter of model.searchParameters.get(type)!.values()) {
          if (parameter.name.startsWith('_')) continue;
          for (const query of searchesFor(parameter, resources[resources.length >> 1])) {
            const { ours, hapi } = await compare(type, query);
            expect.soft(ours, `${type}?${query}`).toEqual(hapi);
            if (hapi.length > 0) kinds.add(parameter.kind);
          }
        }
      }
      expect([...kinds]).toEqual(
        expect.arrayContaining(entries.length > 0 ? ['date', 'reference', 'string', 'token'] : ['token']),
      );
    },
    20 * 60_000,
  );
});
