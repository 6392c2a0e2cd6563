import { randomUUID } from 'node:crypto';
import { notFound, OperationOutcomeError } from '@medplum/core';
import type { Bundle, BundleEntry, Resource } from '@medplum/fhirtypes';
import { searchParameters } from './definitions.ts';
import { findMatches, parameterOf, referencesOf, referenceTo, refuse, valuesOf } from './matching.ts';
import type { VersionedRepository } from './repository.ts';

export interface Listing {
  repo: VersionedRepository;
  base: string;
  path: string;
  query: URLSearchParams;
}

const DEFAULT_COUNT = 20;
const resultParameter = /^_(count|offset|sort|total|summary|elements|format|pretty|(rev)?include(:iterate)?)$/;

export function search(listing: Listing, types: string[]): Bundle {
  const criteria = [...listing.query].filter(([name]) => !resultParameter.test(name) && name !== '_type');
  const matches = types.flatMap((type) => findMatches(listing.repo, type, criteria));
  for (const key of listing.query.get('_sort')?.split(',').reverse() ?? []) {
    const keys = new Map(matches.map((resource) => [resource, sortKey(resource, key.replace(/^-/, ''))]));
    matches.sort((a, b) => keys.get(a)!.localeCompare(keys.get(b)!) * (key.startsWith('-') ? -1 : 1));
  }
  return searchset(listing, matches);
}

/** `Patient/id/$everything`: the patient, whatever points at them, and whatever those point at. */
export function everything(listing: Listing, id: string): Bundle {
  const { repo } = listing;
  const patient = repo.version('Patient', id)?.resource;
  if (!patient) throw new OperationOutcomeError(notFound);
  const storedTypes = [...new Set(repo.log.map(({ type }) => type))];
  const record = [patient, ...storedTypes.flatMap((type) => referrers(repo, [patient], `${type}:*`))];
  const found = [...new Set([...record, ...targets(repo, record, '*')])];
  const types = listing.query.get('_type')?.split(',');
  return searchset(listing, types ? found.filter(({ resourceType }) => types.includes(resourceType)) : found);
}

export function history(listing: Listing, type?: string, id?: string): Bundle {
  const { repo, base, query } = listing;
  if (type && id && !repo.version(type, id)) throw new OperationOutcomeError(notFound);
  const since = Date.parse(query.get('_since') ?? '') || 0;
  const versions = repo.log
    .filter((version) => (!type || version.type === type) && (!id || version.id === id))
    .filter((version) => Date.parse(version.time) >= since)
    .reverse();
  return page(listing, 'history', versions, (shown) =>
    shown.map(({ type, id, number, time, resource }) => ({
      fullUrl: `${base}/${type}/${id}`,
      resource,
      request: {
        method: !resource ? 'DELETE' : number === 1 ? 'POST' : 'PUT',
        url: `${type}/${id}/_history/${number}`,
      },
      response: { status: number === 1 ? '201 Created' : '200 OK', etag: `W/"${number}"`, lastModified: time },
    })),
  );
}

function searchset(listing: Listing, matches: Resource[]): Bundle {
  const entry = (resource: Resource, mode: 'match' | 'include'): BundleEntry => ({
    fullUrl: `${listing.base}/${referenceTo(resource)}`,
    resource,
    search: { mode },
  });
  return page(listing, 'searchset', matches, (shown) => [
    ...shown.map((resource) => entry(resource, 'match')),
    ...included(listing, shown).map((resource) => entry(resource, 'include')),
  ]);
}

function page<T>(listing: Listing, type: Bundle['type'], items: T[], entries: (shown: T[]) => BundleEntry[]): Bundle {
  const { base, path, query } = listing;
  const count = query.get('_summary') === 'count' ? 0 : Number(query.get('_count') ?? DEFAULT_COUNT);
  const offset = Number(query.get('_offset') ?? 0);
  if (![count, offset].every((n) => Number.isInteger(n) && n >= 0)) refuse('_count and _offset must be whole numbers');

  const linkTo = (relation: string, at: number) => {
    const linked = new URLSearchParams(query);
    if (relation !== 'self') linked.set('_offset', String(at));
    return { relation, url: `${base}${path && '/'}${path}${linked.size > 0 ? '?' : ''}${linked}` };
  };
  const link = [linkTo('self', offset)];
  if (count > 0 && offset + count < items.length) link.push(linkTo('next', offset + count));
  if (count > 0 && offset > 0) link.push(linkTo('previous', Math.max(0, offset - count)));
  const entry = entries(items.slice(offset, offset + count));
  return { resourceType: 'Bundle', id: randomUUID(), type, total: items.length, link, ...(entry[0] && { entry }) };
}

function sortKey(resource: Resource, code: string): string {
  const value = valuesOf(resource, parameterOf(resource.resourceType, code))[0] ?? '';
  const { family, start } = value as { family?: string; start?: string };
  return typeof value === 'string' ? value : (family ?? start ?? JSON.stringify(value));
}

function included({ repo, query }: Listing, matches: Resource[]): Resource[] {
  const seen = new Set(matches);
  for (let from = matches, first = true; from.length > 0; first = false) {
    const found = [...query].flatMap(([name, value]) => {
      if (!first && !name.endsWith(':iterate')) return [];
      if (name.startsWith('_include')) return targets(repo, from, value);
      return name.startsWith('_revinclude') ? referrers(repo, from, value) : [];
    });
    from = found.filter((resource) => !seen.has(resource) && seen.add(resource));
  }
  return [...seen].slice(matches.length);
}

function linksOf(resource: Resource, code = '*'): string[] {
  const { resourceType } = resource;
  const parameters =
    code === '*'
      ? searchParameters(resourceType).filter(({ type }) => type === 'reference')
      : [parameterOf(resourceType, code)];
  return parameters.flatMap((parameter) => referencesOf(resource, parameter));
}

function targets(repo: VersionedRepository, from: Resource[], include: string): Resource[] {
  const [source, code, targetType] = include.split(':');
  return from
    .filter(({ resourceType }) => source === '*' || source === resourceType)
    .flatMap((resource) => linksOf(resource, code))
    .flatMap((reference) => {
      const [type = '', id = ''] = reference.split('/');
      return (!targetType || targetType === type ? repo.version(type, id)?.resource : undefined) ?? [];
    });
}

function referrers(repo: VersionedRepository, to: Resource[], include: string): Resource[] {
  const [source = '', code] = include.split(':');
  const wanted = new Set(to.map(referenceTo));
  const sources = source === '*' ? [...new Set(repo.log.map(({ type }) => type))] : [source];
  return sources
    .flatMap((type) => repo.all(type))
    .filter((resource) => linksOf(resource, code).some((reference) => wanted.has(reference)));
}
