import { stringify } from 'yaml';
import type { Random } from '../random.ts';
import type { Resource } from './definitions.ts';
import { CODE_SYSTEM, CODES, COLOUR_SYSTEM, COLOURS, RESTRICTED } from './records.ts';
import { SHARED_TYPES, type World } from './world.ts';

export const ACTIONS = ['create', 'read', 'update', 'delete', 'search'] as const;
export type Action = (typeof ACTIONS)[number];

/** Most requests go to these, so that scopes, rules and requests often meet. */
export const BUSY_TYPES = ['Observation', 'Patient', 'Encounter', 'Condition', 'DocumentReference', 'Provenance'];
const ROLES = ['nurse', 'surgeon'];

/** A search expression, and its meaning written out by hand. */
export interface Test {
  query: string;
  passes(resource: Resource, user: string | undefined): boolean;
}

export interface Scope {
  level: 'patient' | 'user' | 'system';
  type: string;
  actions: readonly Action[];
  test?: Test;
  text: string;
}

export interface Grant {
  /** `Type/id`. A backend client has none. */
  user?: string;
  roles: string[];
  patient?: string;
  scopes: Scope[];
}

export interface Rule {
  effect: 'allow' | 'deny' | 'hide';
  who?: { userType?: string[]; role?: string[]; backend?: true };
  resources?: string[];
  actions?: readonly Action[];
  /** `panel` is the patients whose doctor is the user. */
  patients?: 'any' | 'own' | 'panel';
  where?: Test;
}

/** What the shipped policy is documented to mean. */
export const SHIPPED_RULES: Rule[] = [
  { effect: 'allow', who: { userType: ['Practitioner'] }, patients: 'any' },
  { effect: 'allow', who: { userType: ['Patient'] }, patients: 'own' },
  { effect: 'allow', who: { backend: true }, patients: 'any' },
];

export function randomTest(random: Random, type: string): Test {
  const coded = (
    name: string,
    system: string,
    codes: string[],
    codings: (resource: Resource) => any[] | undefined,
  ): Test => ({
    query: `${name}=${codes.map((code) => `${system}|${code}`).join(',')}`,
    passes: (resource) =>
      (codings(resource) ?? []).some((each) => each?.system === system && codes.includes(each.code)),
  });
  if (type === 'Observation' && random.chance(60)) {
    const name = random.pick(['category', 'code']);
    return coded(name, CODE_SYSTEM, random.some(CODES, 2), (each) =>
      [each[name]].flat().flatMap((concept) => concept?.coding),
    );
  }
  if (random.chance(25)) return coded('_security', RESTRICTED.system, [RESTRICTED.code], ({ meta }) => meta?.security);
  return coded('_tag', COLOUR_SYSTEM, [random.pick(COLOURS)], ({ meta }) => meta?.tag);
}

export function scopeOf(level: Scope['level'], type: string, letters: string, test?: Test): Scope {
  const spelled = { read: 'rs', write: 'cud', '*': 'cruds' }[letters] ?? letters;
  const actions = ACTIONS.filter((action) => spelled.includes(action[0]!));
  return { level, type, actions, test, text: `${level}/${type}.${letters}${test ? `?${test.query}` : ''}` };
}

export function randomGrant(world: World, random: Random): Grant {
  const patient = random.pick(
    world.samplePatients.length > 0 && random.chance(20) ? world.samplePatients : world.patients,
  );
  const scopes = (...levels: Scope['level'][]): Scope[] => {
    const broad = random.chance(72)
      ? [scopeOf(levels[0]!, '*', random.pick(['cruds', 'cruds', 'cruds', '*', 'rs']))]
      : [];
    const narrow = Array.from({ length: broad.length > 0 ? random.below(3) : 3 + random.below(5) }, () => {
      const type = random.pick([...BUSY_TYPES, 'Observation', 'Observation', 'Binary', 'Practitioner', '*']);
      const test = type !== 'Binary' && random.chance(45) ? randomTest(random, type) : undefined;
      const letters = ['cruds', 'cruds', 'rs', 'rs', 'r', 's', 'cu', 'ud', ...(test ? [] : ['read', 'write'])];
      return scopeOf(random.pick(levels), type, random.pick(letters), test);
    });
    return [...broad, ...narrow];
  };
  const clinician = { user: random.pick(world.doctors), roles: random.some(ROLES, 2) };
  return random.pick<() => Grant>([
    () => ({ ...clinician, patient, scopes: scopes('patient') }),
    () => ({ ...clinician, patient, scopes: scopes('patient') }),
    () => ({ ...clinician, patient, scopes: scopes('patient', 'user') }),
    () => ({ ...clinician, scopes: scopes('user') }),
    () => ({ ...clinician, scopes: scopes('user') }),
    () => ({ user: `Patient/${patient}`, roles: [], patient, scopes: scopes('patient') }),
    () => ({ user: `Patient/${patient}`, roles: [], patient, scopes: scopes('user', 'patient') }),
    () => ({ roles: [], scopes: scopes('system') }),
  ])();
}

export function randomRules(random: Random): Rule[] {
  const clinicians = () => random.pick([{ userType: ['Practitioner'] }, { role: [random.pick(ROLES)] }]);
  const anyone = () => random.pick([undefined, undefined, undefined, clinicians(), { userType: ['Patient'] }]);
  const types = () => random.pick([['Observation'], random.some(BUSY_TYPES, 4)]);
  const where = (resources: string[] | undefined): Test => {
    const test = randomTest(random, resources?.length === 1 ? resources[0]! : '*');
    if (!random.chance(25)) return test;
    return { query: test.query.replace('=', ':not='), passes: (resource, user) => !test.passes(resource, user) };
  };
  const performedByUser: Test = {
    query: 'performer=%user',
    passes: ({ performer = [] }, user) => performer.some(({ reference }: any) => reference === user),
  };
  const extras: (() => Rule)[] = [
    () => ({
      effect: 'allow',
      who: clinicians(),
      resources: types(),
      actions: random.some(ACTIONS, 5),
      patients: 'any',
    }),
    () => ({ effect: 'allow', who: clinicians(), resources: ['Observation'], patients: 'any', where: performedByUser }),
    (resources = types()) => ({
      effect: 'allow',
      who: clinicians(),
      resources,
      patients: 'any',
      where: where(resources),
    }),
    () => ({
      effect: 'deny',
      who: anyone(),
      where: where(undefined),
      resources: BUSY_TYPES.filter((type) => type !== 'Patient'),
    }),
    () => ({ effect: 'deny', who: anyone(), where: randomTest(random, '*'), actions: random.some(ACTIONS, 3) }),
    (resources = types()) => ({ effect: 'deny', who: anyone(), resources, where: where(resources) }),
    () => ({ effect: 'deny', who: anyone(), resources: types(), actions: random.some(ACTIONS, 2) }),
    () => ({ effect: 'deny', who: clinicians(), resources: ['Observation', 'Condition'], patients: 'panel' }),
  ];
  const hidden = random.some(['Observation', 'Patient', 'Encounter', 'Condition'], 4);
  const hide: Rule = {
    effect: 'hide',
    who: anyone(),
    resources: hidden,
    where: random.chance(40) ? where(hidden) : undefined,
  };
  return random.shuffled([
    { effect: 'allow', who: { userType: ['Practitioner'] }, patients: random.pick(['any', 'panel', 'panel'] as const) },
    {
      effect: 'allow',
      who: { userType: ['Patient'] },
      patients: 'own',
      actions: random.chance(75) ? ACTIONS : ['read', 'search'],
    },
    {
      effect: 'allow',
      who: { backend: true },
      patients: 'any',
      where: random.chance(50) ? where(undefined) : undefined,
    },
    ...random.some(extras, 3).map((make) => make()),
    ...(random.chance(60) ? [hide] : []),
  ] satisfies Rule[]);
}

export function policyFile({ records }: World, rules: Rule[]): string {
  const written = rules.map(({ effect, who, resources, actions, patients, where }, at) => ({
    id: `rule-${at}`,
    effect,
    who,
    resources: resources ?? (effect === 'allow' ? ['*'] : undefined),
    actions: actions ?? (effect === 'allow' ? ACTIONS : undefined),
    patients: patients === 'panel' ? `${records.names.doctorParameter}=%user` : patients,
    where: where?.query,
    fields: effect === 'hide' ? ['identifier'] : undefined,
  }));
  const operations = ['Patient/{id}/$everything', '*/$validate', '*/{id}/$validate'];
  return stringify({ version: 1, shared: SHARED_TYPES, operations, rules: written }, { aliasDuplicateObjects: false });
}
