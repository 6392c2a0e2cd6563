import {
  badRequest,
  evalFhirPath,
  matchesSearchRequest,
  OperationOutcomeError,
  parseSearchRequest,
  splitSearchOnComma,
} from '@medplum/core';
import type { WithId } from '@medplum/core';
import type { Resource, SearchParameter } from '@medplum/fhirtypes';
import { resourceTypes, searchParameters } from './definitions.ts';
import type { VersionedRepository } from './repository.ts';

type Test = (resource: WithId<Resource>) => boolean;

export function refuse(message: string): never {
  throw new OperationOutcomeError(badRequest(message));
}

export function referenceTo(resource: Resource): string {
  return `${resource.resourceType}/${resource.id}`;
}

export function parameterOf(type: string, code: string): SearchParameter {
  return findParameter(type, code) ?? refuse(`Unknown search parameter "${code}" for resource type "${type}"`);
}

function findParameter(type: string, code: string): SearchParameter | undefined {
  return searchParameters(type).find((parameter) => parameter.code === code);
}

export function valuesOf(resource: Resource, parameter: SearchParameter): unknown[] {
  return evalFhirPath(parameter.expression!, resource);
}

/** What a resource points at through one parameter, without versions. */
export function referencesOf(resource: Resource, parameter: SearchParameter): string[] {
  return valuesOf(resource, parameter).flatMap((value) => {
    const reference = typeof value === 'string' ? value : (value as { reference?: string } | undefined)?.reference;
    return reference?.replace(/\/_history\/.*/, '') ?? [];
  });
}

/** The resources of a type that meet every criterion. Blank values are ignored, as HAPI ignores them. */
export function findMatches(repo: VersionedRepository, type: string, criteria: [string, string][]): WithId<Resource>[] {
  const tests = criteria.filter(([, value]) => value !== '').map(([name, value]) => compile(repo, type, name, value));
  return repo.all(type).filter((resource) => tests.every((test) => test(resource)));
}

function compile(repo: VersionedRepository, type: string, name: string, value: string): Test {
  if (name.startsWith('_has:')) {
    const [, source = '', link = '', ...rest] = name.split(':');
    const parameter = parameterOf(source, link);
    const referrers = findMatches(repo, source, [[rest.join(':'), value]]);
    const targets = new Set(referrers.flatMap((referrer) => referencesOf(referrer, parameter)));
    return (resource) => targets.has(referenceTo(resource));
  }

  const [head = '', ...chain] = name.split('.');
  const [code = '', modifier] = head.split(':');
  const parameter = parameterOf(type, code);
  const values = splitSearchOnComma(value);

  if (chain.length > 0) {
    const next = chain[0]!.split(':')[0]!;
    const types = (modifier ? [modifier] : (parameter.target ?? [])).filter((target) => findParameter(target, next));
    if (types.length === 0) refuse(`Invalid chain "${name}"`);
    const targets = new Set(types.flatMap((t) => findMatches(repo, t, [[chain.join('.'), value]])).map(referenceTo));
    return (resource) => referencesOf(resource, parameter).some((reference) => targets.has(reference));
  }
  if (code === '_id' && !modifier) {
    const ids = new Set(values.map((id) => id.replace(`${type}/`, '')));
    return (resource) => ids.has(resource.id);
  }
  if (parameter.type === 'reference' && modifier !== 'missing') {
    if (modifier && !resourceTypes().has(modifier)) refuse(`Unsupported modifier in "${name}"`);
    // Medplum matches typed references only. FHIR also allows bare ids.
    const wanted = new Set(values.map((id) => (modifier && !id.includes('/') ? `${modifier}/${id}` : id)));
    return (resource) =>
      referencesOf(resource, parameter).some((found) => wanted.has(found) || wanted.has(found.replace(/^\w+\//, '')));
  }
  if (modifier && !['missing', 'not', 'contains', 'exact'].includes(modifier)) {
    refuse(`Unsupported modifier in "${name}"`);
  }
  const request = parseSearchRequest(type, { [name]: value });
  return (resource) => matchesSearchRequest(resource, request);
}
