import { randomUUID } from 'node:crypto';

export const OBSERVATIONS_EACH = 5;

export const observationOf = (patient: string) => ({
  resourceType: 'Observation',
  status: 'final',
  code: { text: 'Pulse' },
  subject: { reference: `Patient/${patient}` },
});

export async function store(base: string, resource: { resourceType: string; id: string; [key: string]: unknown }) {
  const answer = await fetch(`${base}/${resource.resourceType}/${resource.id}`, {
    method: 'PUT',
    headers: { 'content-type': 'application/fhir+json' },
    body: JSON.stringify(resource),
  });
  const text = await answer.text();
  if (!answer.ok) throw new Error(`The upstream answered ${answer.status}: ${text}`);
}

/** Two new patients, valid in every FHIR version. The observations of `id` are `id-0`, `id-1` and so on. */
export async function seedPatients(base: string): Promise<[string, string]> {
  const ids: [string, string] = [`a${randomUUID()}`, `b${randomUUID()}`];
  for (const id of ids) {
    await store(base, { resourceType: 'Patient', id });
    for (let i = 0; i < OBSERVATIONS_EACH; i++) await store(base, { ...observationOf(id), id: `${id}-${i}` });
  }
  return ids;
}
