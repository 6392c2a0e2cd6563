import type { Access } from '../access/access.ts';
import { NO_RECORDS, type PatientRecords } from '../access/condition.ts';
import { inspect } from '../access/inspect.ts';
import type { Patients } from '../access/ownership.ts';
import type { Permit, Verdict } from '../access/permit.ts';
import { valuesAt, type Resource } from '../fhir/json.ts';
import { parseReference } from '../fhir/reference.ts';
import type { Exchange, Trail } from './exchange.ts';
import { fetchResource } from './forward.ts';
import type { Found } from './found.ts';
import { mapInTurns } from './in-turns.ts';

/** More than a Provenance of ordinary size has beyond the page it came on. */
const MOST_TARGET_LOOKUPS = 50;

export interface Checked {
  found: Found;
  verdict: Verdict;
  patients: Patients;
  /** What the verdict was reached on, which redaction needs too. */
  records: PatientRecords;
  /** Whether the `where` of a hide rule matches it, if the check has found that out. */
  matchesHide?: boolean;
}

/** The verdict on one resource as a read. It leaves no trace in the audit: `note` does that. */
export async function checkRead(exchange: Exchange, found: Found, throughTargets = true): Promise<Checked> {
  const { access, gateway } = exchange;
  const permit = access.readPermit(found.type, found.id ?? '');
  const resource = found.view(permit.fields);
  const own = access.patientsOf(resource);
  const judged = async (patients: Patients): Promise<Checked> => {
    const records = access.usesPanels ? await gateway.relationships.load(access, patients.members) : NO_RECORDS;
    return { found, patients, records, verdict: inspect(access, permit, resource, records, patients) };
  };
  const checked = await judged(own);
  if (!throughTargets || !needsTargets(permit, checked)) return checked;
  const patients = await patientsOfTargets(exchange, checked, new Map());
  return patients ? judged(patients) : checked;
}

/** Few Provenances name their patient, so one that no rule denies may yet belong through its targets. */
export function needsTargets(permit: Permit, { found, verdict }: Checked): boolean {
  return found.type === 'Provenance' && !verdict.allowed && verdict.rule === undefined && !permit.refusal;
}

/** The patients of a Provenance and its targets, when every target is visible. `visible` spares looking some up. */
export async function patientsOfTargets(
  exchange: Exchange,
  provenance: Checked,
  visible: ReadonlyMap<string, Checked>,
): Promise<Patients | undefined> {
  const { access, gateway } = exchange;
  const keys = valuesAt(provenance.found.view(['target']), ['target']).map((target) =>
    parseReference(String(valuesAt(target, ['reference'])[0]), access.dialect.bases),
  );
  if (!keys.every((key) => key !== undefined)) return undefined;
  const unseen = keys.filter(({ type, id }) => !visible.has(`${type}/${id}`));
  const unreadable = ({ type }: { type: string }): boolean =>
    type === 'Binary' || !access.model.resourceTypes.has(type) || access.permit(type, 'read').refusal !== undefined;
  if (unseen.length > MOST_TARGET_LOOKUPS || unseen.some(unreadable)) return undefined;

  const targets = await mapInTurns(keys, async ({ type, id }) => {
    const known = visible.get(`${type}/${id}`);
    const found = known ? undefined : (await fetchResource(gateway, type, id)).found;
    return found ? checkRead(exchange, found, false) : known;
  });
  if (!targets.every((target) => target?.verdict.allowed === true)) return undefined;
  const all = [provenance, ...targets].flatMap((each) => each?.patients ?? []);
  return {
    owners: [...new Set(all.flatMap(({ owners }) => owners))],
    members: [...new Set(all.flatMap(({ members }) => members))],
  };
}

export type Again = (access: Access, resource: Resource, records: PatientRecords, patients: Patients) => Verdict;

export const readAgain: Again = (access, resource, records, patients) =>
  inspect(access, access.readPermit(resource.resourceType, resource.id ?? ''), resource, records, patients);

export function count(trail: Trail, { verdict, patients }: Checked): void {
  if (verdict.allowed) {
    trail.returned++;
    trail.rule ??= verdict.rule;
    for (const id of patients.owners) trail.patients.add(id);
  } else trail.withheld++;
}

/** Enters a verdict in the trail: counted for the audit, and kept for a shadow policy to give its own. */
export function note({ trail }: Exchange, checked: Checked, again: Again): void {
  count(trail, checked);
  if (!trail.judgements) return;
  const { found, verdict, patients } = checked;
  const resource = found.whole();
  trail.judgements.push({
    resource,
    patients,
    verdict,
    again: (access, records) => again(access, resource, records, patients),
  });
}
