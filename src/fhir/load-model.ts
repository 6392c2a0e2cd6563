import { createRequire } from 'node:module';
import type { FhirModel, FhirVersion } from './model.ts';
import { unpackElement, unpackParameter, type Table } from './tables/format.ts';

const require = createRequire(import.meta.url);
const models = new Map<FhirVersion, FhirModel>();
let typesOfAnyVersion: ReadonlySet<string> | undefined;

const RELEASES = new Map<string, FhirVersion>([
  ['1.0', 'DSTU2'],
  ['3.0', 'STU3'],
  ['4.0', 'R4'],
  ['4.3', 'R4B'],
  ['5.0', 'R5'],
]);

function mapOf<From, To>(record: Record<string, From>, unpack: (value: From, key: string) => To): Map<string, To> {
  return new Map(Object.entries(record).map(([key, value]) => [key, unpack(value, key)]));
}

function tableOf(version: FhirVersion): Table {
  return require(`./tables/${version.toLowerCase()}.json`) as Table;
}

function unpackModel(version: FhirVersion, table: Table): FhirModel {
  const common = mapOf(table.commonParameters, unpackParameter);
  return {
    version,
    mediaType: version === 'DSTU2' ? 'application/json+fhir' : 'application/fhir+json',
    resourceTypes: new Set(Object.keys(table.searchParameters)),
    structures: mapOf(table.structures, (elements) => mapOf(elements, unpackElement)),
    searchParameters: mapOf(table.searchParameters, (own) => new Map([...common, ...mapOf(own, unpackParameter)])),
    compartment: new Map(Object.entries(table.compartment)),
  };
}

/** Reads a version's table the first time it is asked for. */
export function loadModel(version: FhirVersion): FhirModel {
  let model = models.get(version);
  if (model === undefined) {
    model = unpackModel(version, tableOf(version));
    models.set(version, model);
  }
  return model;
}

/** Every value that a parameter such as `status` or `gender` can have. Undefined when the list is open. */
export function codesOf(version: FhirVersion, type: string, parameter: string): string[] | undefined {
  return tableOf(version).codes[type]?.[parameter]?.split(' ');
}

/** Whether some supported version has this resource type. */
export function isTypeOfAnyVersion(name: string): boolean {
  typesOfAnyVersion ??= new Set(require('./tables/types.json') as string[]);
  return typesOfAnyVersion.has(name);
}

/** The version that a CapabilityStatement's `fhirVersion`, such as `4.0.1`, belongs to. */
export function versionOf(fhirVersion: string): FhirVersion | undefined {
  return RELEASES.get(/^(\d+\.\d+)(?:$|[.-])/.exec(fhirVersion)?.[1] ?? '');
}
