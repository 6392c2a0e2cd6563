import type { Access } from '../../access/access.ts';
import type { PatientRecords } from '../../access/condition.ts';
import { judgeNew, judgeStored, targetOutsideGrant, type Version } from '../../access/judge-write.ts';
import { NO_PATIENTS } from '../../access/ownership.ts';
import type { Permit, Verdict } from '../../access/permit.ts';
import { restoreHidden } from '../../access/redact.ts';
import type { Resource } from '../../fhir/json.ts';
import { hasMark } from '../../fhir/labels.ts';
import { isNdjsonType } from '../../fhir/media-type.ts';
import { formatQuery } from '../../fhir/query.ts';
import { notFound, Refusal } from '../../fhir/refusal.ts';
import { checkContext, contextKey } from '../binary/describe.ts';
import { guardLinks } from '../binary/link-guard.ts';
import type { Exchange } from '../exchange.ts';
import type { Found } from '../found.ts';
import { versionIn } from '../versions.ts';
import type { Located } from './locate.ts';
import { patched } from './patch.ts';
import { asJudged, toUpstreamReferences, type Surroundings } from './references.ts';

/** Long enough for the first writer's resource to be there for the second to find. */
const CREATION_CLAIM_MS = 2 * 60 * 1000;

/** A write that has passed every check, by id and pinned to the version that was checked. */
export interface Change {
  method: 'POST' | 'PUT' | 'DELETE';
  type: string;
  id: string | undefined;
  resource: Resource | undefined;
  ifMatch: string | undefined;
  ifNoneExist: string | undefined;
}

/** A write that needs nothing sent: a conditional create that matched, or a delete of what is not there. */
export interface NoChange {
  method: undefined;
  existing: Found | undefined;
}

export async function prepare(exchange: Exchange, located: Located, around: Surroundings): Promise<Change | NoChange> {
  const { access, gateway, request, trail } = exchange;
  const { plan, id, stored: found, storedVersion, deleted } = located;
  const { method, type, condition } = plan;
  trail.rule = plan.permit.allows[0]?.rule.id;
  if (method === 'create' && found) return { method: undefined, existing: found };
  if (!found) {
    // Reviving a deleted id would bring back a history that may be someone else's.
    const mayKnow = plan.permit.unrestricted || id === undefined || (method === 'update' && !deleted);
    if (!mayKnow) throw targetOutsideGrant();
    if (method === 'delete') return { method: undefined, existing: undefined };
    if (method === 'patch') throw notFound('not-found');
  }

  const permit = method === 'update' && !found ? access.createByUpdatePermit(type) : plan.permit;
  const permitUnder = (other: Access): Permit =>
    other === access
      ? permit
      : method === 'update' && !found
        ? other.createByUpdatePermit(type)
        : other.permit(type, permit.action);
  const stored = found && (await versionOf(exchange, found.whole(), around));
  const storedRecords = await recordsFor(exchange, [stored], around);
  if (stored) {
    for (const owner of stored.patients.owners) trail.patients.add(owner);
    judged(exchange, stored, storedRecords, (each, records) => judgeStored(each, permitUnder(each), stored, records));
    if (condition && method === 'update' && !located.matched) {
      throw new Refusal('conflict', 'The condition matches nothing, but the id in the body is already in use.');
    }
  }
  checkIfMatch(request.header('if-match'), stored !== undefined, storedVersion);
  const ifMatch = storedVersion !== undefined && access.dialect.etags ? `W/"${storedVersion}"` : undefined;
  const change = { type, id, ifMatch, ifNoneExist: undefined };
  if (method === 'delete') return { ...change, method: 'DELETE', resource: undefined };

  let resource = located.sent ?? (await patched(exchange, stored!, storedRecords));
  if (id !== undefined) resource.id = id;
  if (stored && hasMark(resource, 'SUBSETTED')) {
    throw new Refusal('unprocessable', 'This resource is marked SUBSETTED: storing it would erase what it leaves out.');
  }
  if (type === 'Binary' && isNdjsonType(String(resource.contentType))) {
    throw new Refusal('unsupported', 'NDJSON is kept for export files, and could not be read back as a Binary.');
  }
  toUpstreamReferences(gateway, resource, stored?.resource, around);
  await guardLinks(exchange, resource, stored?.resource, around);
  if (stored) resource = restoreHidden(access, stored.resource, resource, storedRecords);

  const next = await versionOf(exchange, asJudged(resource, around), around);
  for (const owner of next.patients.owners) trail.patients.add(owner);
  const records = await recordsFor(exchange, [stored, next], around);
  judged(exchange, next, records, (each, known) => judgeNew(each, permitUnder(each), next, stored, known));

  if (id === undefined) {
    // Where nothing is hidden, the server can also guard against a twin made since the search.
    const ifNoneExist =
      condition && permit.unrestricted && access.seesAll(type) ? formatQuery(condition.parameters) : undefined;
    return { ...change, method: 'POST', resource, ifNoneExist };
  }
  if (!stored && !permit.unrestricted) await claimId(exchange, `${type}/${id}`);
  return { ...change, method: 'PUT', resource };
}

async function versionOf(exchange: Exchange, resource: Resource, { pending }: Surroundings): Promise<Version> {
  if (resource.resourceType !== 'Binary') return { resource, patients: exchange.access.patientsOf(resource) };
  const key = contextKey(exchange, resource);
  const written = key && pending.get(`${key.type}/${key.id}`);
  if (written) return { resource, patients: exchange.access.patientsOf(written) };
  // To write takes no scope on the context, but a rule that denies the context shields its Binary too.
  const context = await checkContext(exchange, resource);
  if (context?.verdict.allowed === false && context.verdict.rule !== undefined)
    throw targetOutsideGrant(context.verdict.rule);
  return { resource, patients: context?.patients ?? NO_PATIENTS };
}

async function recordsFor(
  { access, gateway }: Exchange,
  versions: readonly (Version | undefined)[],
  { newPatients }: Surroundings,
): Promise<PatientRecords> {
  const ids = versions.flatMap((version) => version?.patients.members ?? []);
  const known = await gateway.relationships.load(
    access,
    ids.filter((id) => !newPatients.has(id)),
  );
  return newPatients.size === 0
    ? known
    : new Map([...known, ...ids.flatMap((id) => (newPatients.has(id) ? [[id, newPatients.get(id)!] as const] : []))]);
}

/** Runs a check that throws its refusal, and leaves it in the trail for a shadow policy to run too. */
function judged(
  { access, trail }: Exchange,
  { resource, patients }: Version,
  records: PatientRecords,
  again: (access: Access, records: PatientRecords) => Verdict,
): void {
  let verdict: Verdict = { allowed: false };
  try {
    verdict = again(access, records);
    trail.rule = verdict.rule;
  } finally {
    trail.judgements?.push({ resource, patients, verdict, again });
  }
}

/** Compared here, because some servers ignore it on a delete. */
function checkIfMatch(ifMatch: string | undefined, exists: boolean, version: string | undefined): void {
  if (ifMatch === undefined || (exists && ifMatch.trim() === '*')) return;
  if (version === undefined || !ifMatch.split(',').map(versionIn).includes(version)) {
    throw new Refusal('stale-version', 'If-Match does not name the current version of the resource.');
  }
}

/** A new id has no version to pin, so of two grants that both found it free, only one may go on. */
async function claimId({ access, gateway: { store } }: Exchange, key: string): Promise<void> {
  const claim = `creating:${key}`;
  if (await store.claim(claim, CREATION_CLAIM_MS, access.grant.id)) return;
  if ((await store.get<string>(claim)) === access.grant.id) return;
  throw new Refusal('conflict', 'Another request is creating a resource with this id.');
}
