import { typedReferencesIn } from '../../fhir/elements.ts';
import { cloneExact } from '../../fhir/json-text/exact.ts';
import type { Resource } from '../../fhir/json.ts';
import { quoted, Refusal } from '../../fhir/refusal.ts';
import type { ProxyServices } from '../services.ts';
import type { Located } from '../writing/locate.ts';
import { asJudged, standInId, toUpstreamReferences, type Surroundings } from '../writing/references.ts';

const ALIAS = /^urn:(uuid|oid):[\w.-]{1,128}$/;

export interface Aliased {
  index: number;
  fullUrl: unknown;
  located: Located;
}

/** Whether the server will choose this write's id, and so needs its alias to mend the links to it. */
function getsNewId({ id, sent }: Located): boolean {
  return id === undefined && sent !== undefined;
}

/**
 * A server replaces every reference that equals a new entry's `fullUrl`. An alias such as `Patient/1` would thus
 * redirect references that looked harmless, so only a URN can be one.
 */
export function aliasOf({ fullUrl }: Aliased): string | undefined {
  return typeof fullUrl === 'string' && ALIAS.test(fullUrl) ? fullUrl : undefined;
}

export function resolveAliases(services: ProxyServices, writes: readonly Aliased[]): Surroundings {
  const known = new Map<string, string>();
  const standIns = new Map<string, string>();
  const ids = new Map<Aliased, string>();
  const targets = new Set<string>();
  for (const write of writes) {
    const { located, fullUrl, index } = write;
    const refuse = (problem: string): Refusal => new Refusal('malformed', problem).at(`Entry ${index}`);
    const alias = aliasOf(write);
    if (alias === undefined && fullUrl !== undefined && getsNewId(located)) {
      const given = typeof fullUrl === 'string' ? `, not ${quoted(fullUrl)}` : '';
      throw refuse(`The fullUrl of a new resource must be a urn:uuid${given}.`);
    }
    if (alias !== undefined && (known.has(alias) || standIns.has(alias))) throw refuse('Its fullUrl is used twice.');

    const id = located.id ?? standInId();
    const key = `${located.plan.type}/${id}`;
    ids.set(write, id);
    if (alias !== undefined && located.id !== undefined) known.set(alias, key);
    else if (alias !== undefined && getsNewId(located)) standIns.set(alias, key);
    if (located.plan.method === 'create') continue;
    if (targets.has(key)) throw refuse('Another entry of the transaction writes the same resource.');
    targets.add(key);
  }

  const pending = new Map<string, Resource>();
  const newPatients = new Map<string, Resource>();
  const hasBinary = writes.some(({ located }) => located.plan.type === 'Binary');
  for (const [{ located, index }, id] of ids) {
    const { sent, stored, plan } = located;
    // What a conditional create matched stays as it is, so its body says nothing of the stored resource.
    if (!sent || (stored && plan.method === 'create')) continue;
    const dangling = typedReferencesIn(services.dialect.model, sent).find(
      ({ reference: to }) => to.startsWith('urn:uuid:') && !known.has(to) && !standIns.has(to),
    );
    if (dangling) {
      throw new Refusal('malformed', `No entry has the fullUrl ${quoted(dangling.reference)}.`).at(`Entry ${index}`);
    }
    if (!hasBinary && plan.type !== 'Patient') continue;
    const resource = { ...cloneExact(sent), id };
    toUpstreamReferences(services, resource, undefined, { known });
    const judged = asJudged(resource, { standIns });
    pending.set(`${plan.type}/${id}`, judged);
    if (plan.type === 'Patient' && !stored) newPatients.set(id, judged);
  }
  return { known, standIns, pending, newPatients };
}
