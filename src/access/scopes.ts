import { parseCriteria, type Criterion } from '../fhir/criteria.ts';
import type { FhirModel } from '../fhir/model.ts';
import type { Action } from './policy.ts';

export interface ResourceScope {
  text: string;
  level: 'patient' | 'user' | 'system';
  /** A resource type, or `*`. */
  type: string;
  actions: ReadonlySet<Action>;
  /** What follows `?`, or nothing. */
  query: string;
  criteria: readonly Criterion[];
}

const SCOPE = /^(?:http:\/\/smarthealthit\.org\/fhir\/scopes\/)?(patient|user|system)\/(\*|[A-Za-z0-9]+)\.([a-z*]+)$/;
const LOOKS_LIKE_RESOURCE_SCOPE = /^(?:http:\/\/smarthealthit\.org\/fhir\/scopes\/)?(patient|user|system)\//i;
const ORDERED_LETTERS = /^c?r?u?d?s?$/;
const LETTERS = new Map<string, Action>([
  ['c', 'create'],
  ['r', 'read'],
  ['u', 'update'],
  ['d', 'delete'],
  ['s', 'search'],
]);
const V1_SUFFIXES = new Map([
  ['read', 'rs'],
  ['write', 'cud'],
  ['*', 'cruds'],
]);

/** Undefined for anything but a well-formed resource scope that the gateway can enforce. */
export function parseScope(text: string, model: FhirModel): ResourceScope | undefined {
  const mark = text.indexOf('?');
  const [, level, type, suffix] = SCOPE.exec(mark < 0 ? text : text.slice(0, mark)) ?? [];
  if (type === undefined || suffix === undefined) return undefined;
  if (type !== '*' && !model.resourceTypes.has(type)) return undefined;
  const letters = V1_SUFFIXES.get(suffix) ?? suffix;
  if (!ORDERED_LETTERS.test(letters)) return undefined;

  const query = mark < 0 ? '' : text.slice(mark + 1);
  const criteria = mark < 0 ? [] : enforceableCriteria(model, type, query);
  if (criteria === undefined) return undefined;
  const actions = new Set([...LETTERS].filter(([letter]) => letters.includes(letter)).map(([, action]) => action));
  return { text, level: level as ResourceScope['level'], type, actions, query, criteria };
}

const parsedLists = new WeakMap<readonly string[], { model: FhirModel; scopes: readonly ResourceScope[] }>();

/** The resource scopes in a list. Tokens that share the list share the answer. */
export function parseScopes(texts: readonly string[], model: FhirModel): readonly ResourceScope[] {
  let known = parsedLists.get(texts);
  if (known?.model !== model) {
    parsedLists.set(texts, (known = { model, scopes: texts.flatMap((text) => parseScope(text, model) ?? []) }));
  }
  return known.scopes;
}

function enforceableCriteria(model: FhirModel, type: string, query: string): Criterion[] | undefined {
  try {
    // Under `*` only the parameters common to all types count, and those mean the same on any of them.
    const criteria = parseCriteria(model, type === '*' ? 'Basic' : type, query, { variables: false });
    const common = criteria.every(({ parameter }) => parameter.name.startsWith('_'));
    return criteria.length > 0 && (type !== '*' || common) ? criteria : undefined;
  } catch {
    return undefined;
  }
}

/** Whether everything that `narrow` permits, `wide` permits too. */
export function scopeCovers(wide: ResourceScope, narrow: ResourceScope): boolean {
  return reachesAsFar(wide, narrow) && [...narrow.actions].every((action) => wide.actions.has(action));
}

function reachesAsFar(wide: ResourceScope, narrow: ResourceScope): boolean {
  return (
    wide.level === narrow.level &&
    (wide.type === '*' || wide.type === narrow.type) &&
    wide.criteria.every((condition) => narrow.criteria.some((other) => implies(other, condition)))
  );
}

function implies(narrow: Criterion, wide: Criterion): boolean {
  if (narrow.parameter.name !== wide.parameter.name || narrow.modifier !== wide.modifier) return false;
  const [fewer, more] = narrow.modifier === 'not' ? [wide, narrow] : [narrow, wide];
  return fewer.values.every((value) => more.values.includes(value));
}

/** The requested scopes, cut to what is registered. A scope that is granted whole keeps its spelling. */
export function grantableScopes(
  requested: readonly string[],
  registered: readonly string[],
  model: FhirModel,
): string[] {
  const ceiling = registered.flatMap((text) => parseScope(text, model) ?? []);
  const granted = requested.flatMap((text) => {
    const scope = parseScope(text, model);
    if (scope === undefined) return registered.includes(text) && !LOOKS_LIKE_RESOURCE_SCOPE.test(text) ? [text] : [];
    const wider = ceiling.filter((limit) => reachesAsFar(limit, scope));
    if ([...scope.actions].every((action) => wider.some((limit) => limit.actions.has(action)))) return [text];
    return ceiling.flatMap((limit) => intersection(scope, limit) ?? []);
  });
  return [...new Set(granted)];
}

function intersection(asked: ResourceScope, limit: ResourceScope): string | undefined {
  const type = asked.type === '*' ? limit.type : asked.type;
  if (asked.level !== limit.level || (limit.type !== '*' && limit.type !== type)) return undefined;
  const letters = [...LETTERS]
    .filter(([, action]) => asked.actions.has(action) && limit.actions.has(action))
    .map(([letter]) => letter)
    .join('');
  if (letters === '') return undefined;

  const query = [...new Set([asked.query, limit.query])].filter((part) => part !== '').join('&');
  if (query !== '') return `${asked.level}/${type}.${letters}?${query}`;
  // An app that asks in the v1 spelling may understand no other.
  const askedInV1 = /\.(read|write|\*)$/.test(asked.text);
  const v1Suffix = askedInV1 ? [...V1_SUFFIXES].find(([, meaning]) => meaning === letters)?.[0] : undefined;
  return `${asked.level}/${type}.${v1Suffix ?? letters}`;
}
