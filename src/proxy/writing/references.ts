import { randomUUID } from 'node:crypto';
import { referencesIn } from '../../fhir/elements.ts';
import { cloneExact } from '../../fhir/json-text/exact.ts';
import type { Resource } from '../../fhir/json.ts';
import { afterBase } from '../../fhir/reference.ts';
import type { ProxyServices } from '../services.ts';

/** What the other entries of a transaction mean for one write. */
export interface Surroundings {
  /** By `fullUrl`: entries that stand for a resource whose id is known. */
  known: ReadonlyMap<string, string>;
  /** By `fullUrl`: entries whose id the server will choose, each with a stand-in `Type/id` to be judged by. */
  standIns: ReadonlyMap<string, string>;
  /** By `Type/id`: the resources being written, as they are judged. */
  pending: ReadonlyMap<string, Resource>;
  /** By id: the Patients being created. */
  newPatients: ReadonlyMap<string, Resource>;
}

export const ALONE: Surroundings = {
  known: new Map(),
  standIns: new Map(),
  pending: new Map(),
  newPatients: new Map(),
};

/** Undoes, in place, what presenting did to references, and resolves those to entries whose id is known. */
export function toUpstreamReferences(
  { fhirBase, dialect }: ProxyServices,
  resource: Resource,
  stored: Resource | undefined,
  { known }: Pick<Surroundings, 'known'>,
): void {
  let storedSpellings: Map<string | undefined, string> | undefined;
  for (const holder of referencesIn(resource)) {
    const rest = afterBase(holder.reference, [fhirBase]);
    if (rest === undefined) {
      holder.reference = known.get(holder.reference) ?? holder.reference;
      continue;
    }
    storedSpellings ??= new Map(
      referencesIn(stored).map(({ reference }) => [afterBase(reference, dialect.bases), reference]),
    );
    holder.reference = storedSpellings.get(rest) ?? rest.replace(/^\//, '');
  }
}

/** The resource with its references as the server will resolve them. */
export function asJudged(resource: Resource, { standIns }: Pick<Surroundings, 'standIns'>): Resource {
  const copy = standIns.size === 0 ? { ...resource } : cloneExact(resource);
  if (standIns.size > 0) {
    for (const holder of referencesIn(copy)) holder.reference = standIns.get(holder.reference) ?? holder.reference;
  }
  // A new Patient is its own owner, and needs an id that no other can have to be judged as one.
  copy.id ??= standInId();
  return copy;
}

export function standInId(): string {
  return `new-${randomUUID()}`;
}
