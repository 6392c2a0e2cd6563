import type { FhirVersion, SearchParameter } from '../../src/fhir/model.ts';

function reachesReferences(parameter: SearchParameter | undefined): boolean {
  return parameter?.paths?.some(({ type }) => type === 'Reference') ?? false;
}

function mayNamePatient(parameter: SearchParameter | undefined): boolean {
  return !parameter?.targets.length || parameter.targets.includes('Patient');
}

/** Throws unless the gateway can follow every link from a resource to its patient: isolation rests on them. */
export function compileCompartment(
  version: FhirVersion,
  definition: Map<string, string[]>,
  parameters: Map<string, Map<string, SearchParameter>>,
): Map<string, string[]> {
  const compartment = new Map<string, string[]>();
  const faults: string[] = [];
  for (const [type, ofType] of parameters) {
    const names = (definition.get(type) ?? [])
      // STU3 has chained criteria, which need other resources. `{def}` is the patient's own record.
      .filter((name) => !name.includes('.') && name !== '{def}')
      // HAPI's DSTU2 classes also mark parameters that cannot name a patient.
      .filter((name) => mayNamePatient(ofType.get(name)));
    if (names.length > 0) compartment.set(type, [...new Set(names)]);
    for (const name of new Set(ofType.has('patient') ? [...names, 'patient'] : names)) {
      if (!reachesReferences(ofType.get(name))) faults.push(`${type}.${name}`);
    }
  }
  if (faults.length > 0) throw new Error(`${version}: no path to a reference for ${faults.join(', ')}`);
  return compartment;
}
