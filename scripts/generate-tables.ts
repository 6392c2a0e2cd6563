// Writes src/fhir/tables from the specification's definitions. Needs Maven, a JDK, npm and tar.
// Usage: npm run generate:tables [-- VERSION...]
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { FHIR_VERSIONS, type FhirVersion, type SearchParameter } from '../src/fhir/model.ts';
import { packElement, packParameter, type Table } from '../src/fhir/tables/format.ts';
import { compileCodes } from './tables/codes.ts';
import { compileCompartment } from './tables/compartment.ts';
import { compileParameter } from './tables/parameters.ts';
import { SOURCES, type Definitions } from './tables/sources.ts';
import { compileStructures } from './tables/structures.ts';

const tableFile = (name: string) => new URL(`../src/fhir/tables/${name.toLowerCase()}.json`, import.meta.url);

function record<From, To>(entries: Iterable<[string, From]>, pack: (value: From) => To): Record<string, To> {
  return Object.fromEntries([...entries].map(([key, value]) => [key, pack(value)]));
}

function sorted<T>(entries: Iterable<[string, T]>): [string, T][] {
  return [...entries].sort(([a], [b]) => (a < b ? -1 : 1));
}

function buildTable(version: FhirVersion, definitions: Definitions): Table {
  const { structures, resourceTypes } = compileStructures(definitions.structures);
  const parametersOf = (bases: string[], type: string): Map<string, SearchParameter> =>
    new Map(
      definitions.parameters
        .filter((source) => source.bases.some((base) => bases.includes(base)))
        .map((source) => [source.name, compileParameter(structures, resourceTypes, type, source)]),
    );
  const parameters = new Map(resourceTypes.map((type) => [type, parametersOf([type], type)]));
  return {
    source: definitions.source,
    compartment: Object.fromEntries(compileCompartment(version, definitions.compartment, parameters)),
    commonParameters: record(sorted(parametersOf(['Resource', 'DomainResource'], 'Basic')), packParameter),
    searchParameters: record(parameters, (ofType) => record(sorted(ofType), packParameter)),
    codes: compileCodes(definitions.terminology, structures, parameters),
    structures: record(sorted(structures), (elements) => record(elements, packElement)),
  };
}

/** One line a type, so that a diff shows which types changed. */
function format(table: Table): string {
  const line = ([key, value]: [string, unknown]) => `${JSON.stringify(key)}:${JSON.stringify(value)}`;
  const sections = Object.entries(table).map(([key, value]) =>
    typeof value === 'string' ? line([key, value]) : `"${key}":{\n${Object.entries(value).map(line).join(',\n')}\n}`,
  );
  return `{\n${sections.join(',\n')}\n}\n`;
}

const asked = process.argv.slice(2);
const unknown = asked.find((name) => !FHIR_VERSIONS.includes(name as FhirVersion));
if (unknown) throw new Error(`Unknown version ${unknown}. Choose from ${FHIR_VERSIONS.join(', ')}.`);

const scratch = mkdtempSync(join(tmpdir(), 'fhir-definitions-'));
try {
  for (const version of asked.length > 0 ? (asked as FhirVersion[]) : FHIR_VERSIONS) {
    writeFileSync(tableFile(version), format(buildTable(version, SOURCES[version](scratch))));
    console.log(`Wrote the ${version} table`);
  }
} finally {
  rmSync(scratch, { recursive: true, force: true });
}

const types = FHIR_VERSIONS.flatMap((version) =>
  Object.keys((JSON.parse(readFileSync(tableFile(version), 'utf8')) as Table).searchParameters),
);
writeFileSync(tableFile('types'), `${JSON.stringify([...new Set(types)].sort(), null, 1)}\n`);
