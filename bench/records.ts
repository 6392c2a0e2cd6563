// The synthetic records that the benchmark reads and writes.

export const PATIENTS = Array.from({ length: 100 }, (_, index) => `patient-${index}`);
export const LAST_UPDATED = '2024-03-05T09:41:27.512+00:00';

/** About 1 KB of JSON. */
export function observation(patient: string, index: number) {
  const value = 60 + ((index * 7) % 40);
  return {
    resourceType: 'Observation',
    id: `${patient}.${index}`,
    meta: {
      versionId: '1',
      lastUpdated: LAST_UPDATED,
      profile: ['http://hl7.org/fhir/StructureDefinition/heartrate'],
    },
    identifier: [{ system: 'https://hospital.example/observations', value: `${patient}-${100_000 + index}` }],
    status: 'final',
    category: [
      {
        coding: [
          {
            system: 'http://terminology.hl7.org/CodeSystem/observation-category',
            code: 'vital-signs',
            display: 'Vital Signs',
          },
        ],
      },
    ],
    code: { coding: [{ system: 'http://loinc.org', code: '8867-4', display: 'Heart rate' }], text: 'Heart rate' },
    subject: { reference: `Patient/${patient}` },
    effectiveDateTime: '2024-03-05T09:30:00+00:00',
    issued: LAST_UPDATED,
    performer: [{ reference: 'Practitioner/bench-nurse', display: 'Sam Becker' }],
    valueQuantity: { value, unit: 'beats/minute', system: 'http://unitsofmeasure.org', code: '/min' },
    note: [{ text: 'Taken seated, after five minutes of rest. The rhythm was regular.' }],
  };
}

/** About 50 KB, made of many small values: the costly shape to check. */
export function largeObservation(patient: string, index: number) {
  const resource = observation(patient, index);
  return { ...resource, component: Array(230).fill({ code: resource.code, valueQuantity: resource.valueQuantity }) };
}

export function transactionOfCreates(patient: string, size: number) {
  const entry = Array.from({ length: size }, (_, index) => ({
    fullUrl: `urn:uuid:00000000-0000-4000-8000-${String(index).padStart(12, '0')}`,
    resource: { ...observation(patient, index), id: undefined, meta: undefined },
    request: { method: 'POST', url: 'Observation' },
  }));
  return { resourceType: 'Bundle', type: 'transaction', entry };
}

export const readPath = (patient: string) => `/fhir/Observation/${patient}.1`;
export const searchPath = (patient: string, count = 50) => `/fhir/Observation?patient=${patient}&_count=${count}`;
