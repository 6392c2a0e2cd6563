import { getSearchParameters, indexSearchParameterBundle, indexStructureDefinitionBundle } from '@medplum/core';
import { readJson } from '@medplum/definitions';
import type { Bundle, CapabilityStatement, StructureDefinition } from '@medplum/fhirtypes';

const searchableKinds = ['reference', 'string', 'uri', 'token', 'date'];
let types: Set<string> | undefined;

/** The R4 resource types. The first call indexes Medplum's definitions, which are global, and takes about a second. */
export function resourceTypes(): ReadonlySet<string> {
  if (types) return types;
  const resources: Bundle<StructureDefinition> = readJson('fhir/r4/profiles-resources.json');
  indexStructureDefinitionBundle(readJson('fhir/r4/profiles-types.json'));
  indexStructureDefinitionBundle(resources);
  indexSearchParameterBundle(readJson('fhir/r4/search-parameters.json'));
  const definitions = (resources.entry ?? []).map((entry) => entry.resource!);
  types = new Set(definitions.filter(({ kind, abstract }) => kind === 'resource' && !abstract).map(({ type }) => type));
  return types;
}

/** The parameters that this server can search a type by. */
export function searchParameters(type: string) {
  return Object.values(getSearchParameters(type) ?? {}).filter(
    (parameter) =>
      parameter.expression && searchableKinds.includes(parameter.type) && parameter.code !== '_compartment',
  );
}

export function capabilityStatement(base: string): CapabilityStatement {
  const interactions = ['read', 'vread', 'update', 'patch', 'delete', 'create', 'search-type'] as const;
  return {
    resourceType: 'CapabilityStatement',
    status: 'active',
    date: new Date().toISOString(),
    kind: 'instance',
    software: { name: 'In-memory demo server' },
    implementation: { description: 'Synthetic data, lost on exit', url: base },
    fhirVersion: '4.0.1',
    format: ['application/fhir+json', 'json'],
    patchFormat: ['application/json-patch+json'],
    rest: [
      {
        mode: 'server',
        interaction: [{ code: 'transaction' }, { code: 'batch' }, { code: 'history-system' }],
        resource: [...resourceTypes()].map((type) => ({
          type: type as 'Patient',
          interaction: [...interactions, 'history-instance' as const, 'history-type' as const].map((code) => ({
            code,
          })),
          versioning: 'versioned-update',
          updateCreate: true,
          conditionalCreate: true,
          conditionalUpdate: true,
          conditionalDelete: 'single',
          searchParam: searchParameters(type).map(({ code, type }) => ({ name: code, type })),
        })),
      },
    ],
  };
}
