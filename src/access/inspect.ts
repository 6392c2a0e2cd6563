import { resourcesIn } from '../fhir/elements.ts';
import type { Resource } from '../fhir/json.ts';
import { fieldsRead } from '../fhir/model.ts';
import type { Access } from './access.ts';
import type { PatientRecords } from './condition.ts';
import type { Patients } from './ownership.ts';
import { denial, judge, type Permit, type Verdict } from './permit.ts';

/** The verdict on a resource, and on the whole resources that a stored Bundle wraps. */
export function inspect(
  access: Access,
  permit: Permit,
  resource: Resource,
  records: PatientRecords,
  patients: Patients = access.patientsOf(resource),
): Verdict {
  const verdict = judge(permit, resource, patients, recordsWith(access, records, resource));
  if (!verdict.allowed || !access.guardsInside(resource.resourceType)) return verdict;
  return denialInside(access, permit, resource, records) ?? verdict;
}

function denialInside(access: Access, permit: Permit, wrapper: Resource, records: PatientRecords): Verdict | undefined {
  for (const inner of resourcesIn(wrapper)) {
    if (!access.model.resourceTypes.has(inner.resourceType)) return { allowed: false };
    const innerPermit = access.permit(inner.resourceType, permit.action);
    const denied =
      denial(innerPermit, inner, access.patientsOf(inner), records) ?? denialInside(access, permit, inner, records);
    if (denied) return denied;
  }
  return undefined;
}

/** A Patient is in a panel or not by its own content, not by a copy fetched earlier. */
export function recordsWith(access: Access, records: PatientRecords, resource: Resource): PatientRecords {
  if (!access.usesPanels || resource.resourceType !== 'Patient' || resource.id === undefined) return records;
  return new Map([[resource.id, resource]]);
}

const fieldsByPermit = new WeakMap<Permit, readonly string[] | undefined>();

/** The top-level fields that a verdict can depend on, so that no other need be parsed. Undefined means all. */
export function fieldsInspected(access: Access, permit: Permit): readonly string[] | undefined {
  if (!fieldsByPermit.has(permit)) fieldsByPermit.set(permit, listFields(access, permit));
  return fieldsByPermit.get(permit);
}

function listFields(access: Access, { type, links, allows, denies }: Permit): string[] | undefined {
  if (links ? type === 'Patient' && access.usesPanels : !access.policy.shared.has(type)) return undefined;
  const tested = [...allows, ...denies].flatMap(({ criteria }) => criteria.map(({ parameter }) => parameter));
  return fieldsRead([...(links?.members ?? []), ...tested]);
}
