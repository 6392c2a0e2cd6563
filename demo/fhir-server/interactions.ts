import { STATUS_CODES } from 'node:http';
import { getStatus, normalizeOperationOutcome, notFound, OperationOutcomeError } from '@medplum/core';
import { FhirRouter, makeSimpleRequest } from '@medplum/fhir-router';
import type { HttpMethod } from '@medplum/fhir-router';
import type { Bundle, BundleEntry, Resource } from '@medplum/fhirtypes';
import { everything, history, search } from './bundles.ts';
import { capabilityStatement, resourceTypes } from './definitions.ts';
import { findMatches, referenceTo, refuse } from './matching.ts';
import { VersionedRepository } from './repository.ts';

export interface Call {
  method: string;
  /** Relative to the base, with its query. */
  url: string;
  body?: unknown;
  ifMatch?: string;
  ifNoneExist?: string;
}

export interface Answer {
  status: number;
  resource: Resource;
  /** Relative to the base. Set by writes. */
  location?: string;
}

/** FHIR's REST interactions, apart from HTTP. Medplum's router does reads and writes. */
export class Interactions {
  private readonly repo = new VersionedRepository();
  private readonly router = new FhirRouter();
  private queue: Promise<unknown> = Promise.resolve();

  constructor(private readonly base: string) {}

  /** Calls take turns, so that a failed transaction undoes only its own writes. */
  handle(call: Call): Promise<Answer> {
    const answer = this.queue.then(() => this.answer(call));
    this.queue = answer;
    return answer;
  }

  private async answer(call: Call, assignedId?: string): Promise<Answer> {
    try {
      return await this.route(call, assignedId);
    } catch (error) {
      const outcome = normalizeOperationOutcome(error);
      return { status: getStatus(outcome), resource: outcome };
    }
  }

  private async route(call: Call, assignedId?: string): Promise<Answer> {
    const { repo, base } = this;
    const [, path = '', query] = /^\/?([^?]*?)\/?(?:\?(.*))?$/s.exec(call.url)!;
    const listing = { repo, base, path, query: new URLSearchParams(query) };
    const [type = '', id, suffix, versionId] = path.split('/');
    const ok = (resource: Resource): Answer => ({ status: 200, resource });

    if (call.method === 'POST' && path === '') return this.runBundle(call.body as Bundle);
    if (call.method === 'GET') {
      if (path === 'metadata') return ok(capabilityStatement(base));
      if (path === '_history') return ok(history(listing));
      if (path === '') return ok(search(listing, listing.query.get('_type')?.split(',') ?? refuse('Give a _type')));
    }
    if (!resourceTypes().has(type)) throw new OperationOutcomeError(notFound);
    if (type === 'Patient' && id && suffix === '$everything') return ok(everything(listing, id));
    if (call.method === 'GET') {
      if (!id) return ok(search(listing, [type]));
      if (id === '_history') return ok(history(listing, type));
      if (suffix === '_history' && !versionId) return ok(history(listing, type, id));
    }

    const sendsResource = call.method === 'POST' || call.method === 'PUT';
    if (sendsResource && (call.body as Resource | undefined)?.resourceType !== type) refuse(`Send a ${type}`);
    const body = call.method === 'POST' ? { ...(call.body as Resource), id: undefined } : call.body;
    if (assignedId) Object.assign(body as Resource, { id: assignedId });
    const writesBefore = repo.log.length;
    const request = makeSimpleRequest(call.method as HttpMethod, query ? `${path}?${query}` : path, body);
    request.headers = { 'if-match': call.ifMatch, 'if-none-exist': call.ifNoneExist?.replace(/^[^=]*\?/, '') };
    if (assignedId) request.headers['if-none-exist'] = undefined;
    const [outcome, resource] = await this.router.handleRequest(request, repo);

    if (!resource) return { status: getStatus(outcome), resource: outcome };
    if (call.method === 'GET') return ok(resource);
    const created = repo.log.length > writesBefore && resource.meta?.versionId === '1';
    const location = `${referenceTo(resource)}/_history/${resource.meta?.versionId}`;
    return { status: created ? 201 : 200, resource, location };
  }

  /** Medplum's own transactions stop at 50 updates and cannot be undone. */
  private async runBundle(bundle: Bundle | undefined): Promise<Answer> {
    if (bundle?.type !== 'batch' && bundle?.type !== 'transaction') refuse('Send a batch or transaction Bundle');
    const { entries, assignedIds } = this.resolveAliases(bundle.entry ?? []);
    const methods = ['DELETE', 'POST', 'PUT', 'PATCH', 'GET'];
    const rank = (index: number) => methods.indexOf(entries[index]!.request!.method);
    const order = [...entries.keys()].sort((a, b) => rank(a) - rank(b));

    const writesBefore = this.repo.log.length;
    const results: BundleEntry[] = [];
    for (const index of order) {
      const { request, resource } = entries[index]!;
      const patch = request!.method === 'PATCH' && resource?.resourceType === 'Binary' && resource.data;
      const body = patch ? JSON.parse(Buffer.from(patch, 'base64').toString()) : resource;
      const answer = await this.answer({ ...request!, body }, assignedIds.get(index));
      if (answer.status >= 400 && bundle.type === 'transaction') {
        this.repo.rollBack(writesBefore);
        return answer;
      }
      results[index] = responseEntry(answer);
    }
    return { status: 200, resource: { resourceType: 'Bundle', type: `${bundle.type}-response`, entry: results } };
  }

  /** Gives each create its id beforehand, so that other entries can refer to it by `fullUrl`. */
  private resolveAliases(original: BundleEntry[]) {
    const aliases = new Map<string, string>();
    const assignedIds = new Map<number, string>();
    for (const [index, { request, resource, fullUrl }] of original.entries()) {
      if (!request?.method || typeof request.url !== 'string') refuse(`Entry ${index} needs a request`);
      let id = resource?.id;
      if (request.method === 'POST' && resource) {
        const condition = [...new URLSearchParams(request.ifNoneExist?.replace(/^[^=]*\?/, ''))];
        id = condition.length > 0 ? findMatches(this.repo, resource.resourceType, condition)[0]?.id : undefined;
        if (!id) assignedIds.set(index, (id = this.repo.generateId()));
      }
      if (fullUrl && resource && id) aliases.set(fullUrl, `${resource.resourceType}/${id}`);
    }
    const entries: BundleEntry[] = JSON.parse(JSON.stringify(original), (key, value) =>
      key === 'reference' || key === 'url' ? (aliases.get(value) ?? value) : value,
    );
    return { entries, assignedIds };
  }
}

function responseEntry({ status, resource, location }: Answer): BundleEntry {
  const line = `${status} ${STATUS_CODES[status]}`;
  if (resource.resourceType === 'OperationOutcome') return { response: { status: line, outcome: resource } };
  const { versionId, lastUpdated } = resource.meta ?? {};
  return {
    resource,
    response: { status: line, location, etag: versionId && `W/"${versionId}"`, lastModified: lastUpdated },
  };
}
