import { gone, notFound, OperationOutcomeError, preconditionFailed } from '@medplum/core';
import type { SearchRequest, WithId } from '@medplum/core';
import { MemoryRepository } from '@medplum/fhir-router';
import type { UpdateResourceOptions } from '@medplum/fhir-router';
import type { Bundle, Resource } from '@medplum/fhirtypes';
import { findMatches } from './matching.ts';

export interface Version {
  type: string;
  id: string;
  number: number;
  time: string;
  /** Absent when this version is a deletion. */
  resource?: WithId<Resource>;
}

/** Adds what Medplum's repository lacks: numbered versions, deletions that leave a trace, and rollback. */
export class VersionedRepository extends MemoryRepository {
  /** Every write, oldest first. */
  readonly log: Version[] = [];
  private readonly latest = new Map<string, Map<string, Version>>();

  version(type: string, id: string): Version | undefined {
    return this.latest.get(type)?.get(id);
  }

  all(type: string): WithId<Resource>[] {
    return [...(this.latest.get(type)?.values() ?? [])].flatMap(({ resource }) => resource ?? []);
  }

  /** Forgets every write after the first `length`. */
  rollBack(length: number): void {
    const kept = this.log.splice(0).slice(0, length);
    this.latest.clear();
    for (const version of kept) this.append(version);
  }

  override async createResource<T extends Resource>(resource: T): Promise<WithId<T>> {
    const { resourceType: type, id = this.generateId() } = resource;
    const version = this.nextVersion(type, id);
    const meta = { ...resource.meta, versionId: String(version.number), lastUpdated: version.time };
    const stored = structuredClone({ ...resource, id, meta });
    this.append({ ...version, resource: stored });
    return structuredClone(stored);
  }

  override async updateResource<T extends Resource>(resource: T, options?: UpdateResourceOptions): Promise<WithId<T>> {
    if (options?.ifMatch && options.ifMatch !== String(this.version(resource.resourceType, resource.id!)?.number)) {
      throw new OperationOutcomeError(preconditionFailed);
    }
    return this.createResource(resource);
  }

  override async deleteResource(type: string, id: string): Promise<void> {
    if (this.version(type, id)?.resource) this.append(this.nextVersion(type, id));
  }

  override async readResource<T extends Resource>(type: string, id: string): Promise<T> {
    return contentOf<T>(this.version(type, id));
  }

  override async readVersion<T extends Resource>(type: string, id: string, versionId: string): Promise<T> {
    return contentOf<T>(this.log.find((v) => v.type === type && v.id === id && String(v.number) === versionId));
  }

  /** Serves the router's conditional writes. */
  override async search<T extends Resource>(request: SearchRequest<T>): Promise<Bundle<WithId<T>>> {
    const criteria = (request.filters ?? []).map(({ code, operator, value }): [string, string] => {
      if (operator === 'eq') return [code, value];
      return operator.length === 2 ? [code, operator + value] : [`${code}:${operator}`, value];
    });
    const matches = findMatches(this, request.resourceType, criteria) as WithId<T>[];
    return { resourceType: 'Bundle', type: 'searchset', entry: matches.map((resource) => ({ resource })) };
  }

  private nextVersion(type: string, id: string): Version {
    return { type, id, number: (this.version(type, id)?.number ?? 0) + 1, time: new Date().toISOString() };
  }

  private append(version: Version): void {
    this.log.push(version);
    if (!this.latest.has(version.type)) this.latest.set(version.type, new Map());
    this.latest.get(version.type)!.set(version.id, version);
  }
}

function contentOf<T>(version: Version | undefined): T {
  if (!version?.resource) throw new OperationOutcomeError(version ? gone : notFound);
  return structuredClone(version.resource) as T;
}
