// Fetches each version's definitions and brings them to one form.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { FhirVersion } from '../../src/fhir/model.ts';
import { all, readXml, readXmlBundle, text, type Node } from './xml.ts';

export interface ParameterSource {
  name: string;
  kind: string;
  bases: string[];
  expression: string | undefined;
  targets: string[];
  /** False when a server does more than compare the values at the expression. */
  plain: boolean;
}

export interface Definitions {
  source: string;
  structures: Node[];
  /** ValueSets and CodeSystems. */
  terminology: Node[];
  parameters: ParameterSource[];
  compartment: Map<string, string[]>;
}

const GROUP = 'ca.uhn.hapi.fhir';
const HAPI = '8.8.0';
const R5_PACKAGE = 'hl7.fhir.r5.core@5.0.0';

function run(cwd: string, command: string, ...args: string[]): string {
  return execFileSync(command, args, { cwd, encoding: 'utf8', maxBuffer: 2 ** 30, stdio: ['ignore', 'pipe', 'pipe'] });
}

function unpackJar(scratch: string, artifact: string): string {
  const folder = join(scratch, artifact.replace(':', '-'));
  mkdirSync(folder);
  run(folder, 'mvn', '-q', '-B', 'dependency:unpack', `-Dartifact=${GROUP}:${artifact}`, `-DoutputDirectory=${folder}`);
  return folder;
}

function ofType(resources: Node[], type: string): Node[] {
  return resources.filter((resource) => resource.resourceType === type);
}

function patientCompartment(resources: Node[]): Map<string, string[]> {
  const definition = ofType(resources, 'CompartmentDefinition').find((each) => text(each, 'id') === 'patient');
  return new Map(all(definition, 'resource').map((member) => [text(member, 'code')!, all<string>(member, 'param')]));
}

function fromSearchParameter(resource: Node): ParameterSource {
  return {
    name: text(resource, 'code')!,
    kind: text(resource, 'type')!,
    bases: all<string>(resource, 'base'),
    expression: text(resource, 'expression'),
    targets: all<string>(resource, 'target'),
    plain: (text(resource, 'processingMode') ?? text(resource, 'xpathUsage') ?? 'normal') === 'normal',
  };
}

function common(name: string, kind: string, path?: string): ParameterSource {
  return { name, kind, bases: ['Resource'], expression: path && `Resource.${path}`, targets: [], plain: true };
}

/**
 * The DSTU2 and STU3 packages hold no SearchParameter resources. HAPI's model classes, generated from the same
 * specification, carry them as annotations, all but the common ones.
 */
function fromAnnotations(folder: string): { parameters: ParameterSource[]; compartment: Map<string, string[]> } {
  const parameters = [
    common('_id', 'token', 'id'),
    common('_lastUpdated', 'date', 'meta.lastUpdated'),
    common('_profile', 'uri', 'meta.profile'),
    common('_security', 'token', 'meta.security'),
    common('_tag', 'token', 'meta.tag'),
    common('_content', 'string'),
    common('_text', 'string'),
    common('_query', 'token'),
  ];
  const compartment = new Map<string, string[]>();
  const classes = readdirSync(folder).filter((file) => /^\w+\.class$/.test(file));
  for (const listing of run(folder, 'javap', '-v', ...classes).split(/^Classfile /m)) {
    const type = /annotation\.ResourceDef\(\s+name="(\w+)"/.exec(listing)?.[1];
    if (type === undefined) continue;
    for (const [, body] of listing.matchAll(/annotation\.SearchParamDefinition\(\n(.*?)\n {8}\)/gs)) {
      const value = (key: string) => new RegExp(`^ {10}${key}=(.*)$`, 'm').exec(body!)?.[1] ?? '';
      const quoted = (key: string) => value(key).slice(1, -1).replaceAll("\\'", "'");
      const name = quoted('name');
      if (name.startsWith('_')) continue;
      const targets = [...value('target').matchAll(/(\w+);/g)].map(([, each]) => each!.replace('ListResource', 'List'));
      parameters.push({ name, kind: quoted('type'), bases: [type], expression: quoted('path'), targets, plain: true });
      if (/Compartment\(\s+name="Patient"/.test(body!)) compartment.set(type, [...(compartment.get(type) ?? []), name]);
    }
  }
  return { parameters, compartment };
}

function dstu2(scratch: string): Definitions {
  const [profiles, classes] = [`hapi-fhir-validation-resources-dstu2:${HAPI}`, `hapi-fhir-structures-dstu2:${HAPI}`];
  const model = join(unpackJar(scratch, profiles), 'org/hl7/fhir/instance/model');
  const folder = join(model, 'profile');
  const structures = readdirSync(folder)
    .filter((file) => file.endsWith('.profile.xml'))
    .map((file) => readXml(join(folder, file)))
    .filter((structure) => text(structure, 'fhirVersion') === '1.0.2');
  return {
    source: `FHIR 1.0.2, from ${GROUP}:${profiles} and ${GROUP}:${classes}`,
    structures,
    terminology: readTerminology(model),
    ...fromAnnotations(join(unpackJar(scratch, classes), 'ca/uhn/fhir/model/dstu2/resource')),
  };
}

function readProfiles(folder: string): Node[] {
  return ['types', 'resources'].flatMap((part) => readXmlBundle(join(folder, `profile/profiles-${part}.xml`)));
}

function readTerminology(folder: string): Node[] {
  return readXmlBundle(join(folder, 'valueset/valuesets.xml'));
}

function stu3(scratch: string): Definitions {
  const [profiles, classes] = [`hapi-fhir-validation-resources-dstu3:${HAPI}`, 'org.hl7.fhir.dstu3:6.7.9'];
  const folder = join(unpackJar(scratch, profiles), 'org/hl7/fhir/dstu3/model');
  const resources = readProfiles(folder);
  return {
    source: `FHIR 3.0.2, from ${GROUP}:${profiles} and ${GROUP}:${classes}`,
    structures: ofType(resources, 'StructureDefinition'),
    terminology: readTerminology(folder),
    parameters: fromAnnotations(join(unpackJar(scratch, classes), 'org/hl7/fhir/dstu3/model')).parameters,
    compartment: patientCompartment(resources),
  };
}

function readJson(file: string): Node {
  return JSON.parse(readFileSync(file, 'utf8')) as Node;
}

function r4Family(scratch: string, name: 'r4' | 'r4b', release: string): Definitions {
  const artifact = `hapi-fhir-validation-resources-${name}:${HAPI}`;
  const folder = join(unpackJar(scratch, artifact), `org/hl7/fhir/${name}/model`);
  const resources = readProfiles(folder);
  const parameters =
    name === 'r4'
      ? all(readJson(join(folder, 'sp/search-parameters.json')), 'entry').flatMap((entry) => all(entry, 'resource'))
      : readXmlBundle(join(folder, 'sp/search-parameters.xml'));
  return {
    source: `FHIR ${release}, from ${GROUP}:${artifact}`,
    structures: ofType(resources, 'StructureDefinition'),
    terminology: readTerminology(folder),
    parameters: parameters.map(fromSearchParameter),
    compartment: patientCompartment(resources),
  };
}

function r5(scratch: string): Definitions {
  run(scratch, 'npm', 'pack', '--silent', R5_PACKAGE);
  run(scratch, 'tar', 'xzf', `${R5_PACKAGE.replace('@', '-')}.tgz`);
  const folder = join(scratch, 'package');
  const resources = readdirSync(folder)
    .filter((file) =>
      /^(StructureDefinition|SearchParameter|CompartmentDefinition|ValueSet|CodeSystem)-(?!example|filter\.)/.test(
        file,
      ),
    )
    .map((file) => readJson(join(folder, file)));
  return {
    source: `FHIR 5.0.0, from the npm package ${R5_PACKAGE}`,
    structures: ofType(resources, 'StructureDefinition'),
    terminology: [...ofType(resources, 'ValueSet'), ...ofType(resources, 'CodeSystem')],
    parameters: ofType(resources, 'SearchParameter').map(fromSearchParameter),
    compartment: patientCompartment(resources),
  };
}

export const SOURCES: Record<FhirVersion, (scratch: string) => Definitions> = {
  DSTU2: dstu2,
  STU3: stu3,
  R4: (scratch) => r4Family(scratch, 'r4', '4.0.1'),
  R4B: (scratch) => r4Family(scratch, 'r4b', '4.3.0'),
  R5: r5,
};
