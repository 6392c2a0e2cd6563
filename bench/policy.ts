import { stringify } from 'yaml';
import { APPS, REGISTERED_APPS, ROLES } from './oauth.ts';

interface Rule {
  id: string;
  effect: string;
  who?: { userType?: string[]; role?: string[]; client?: string[]; backend?: boolean };
  resources?: string[];
  actions?: string[];
  patients?: string;
  where?: string;
  fields?: string[];
}

const types = [
  'Observation',
  'Condition',
  'Encounter',
  'Procedure',
  'MedicationRequest',
  'Immunization',
  'CarePlan',
  'DiagnosticReport',
  'AllergyIntolerance',
  'DocumentReference',
  'Goal',
];
const roles = [...ROLES, ...Array.from({ length: 95 }, (_, index) => `team-${index}`)];
const reading = ['read', 'search'];
const everything = { resources: ['*'], actions: [...reading, 'create', 'update', 'delete'] };

const core: Rule[] = [
  { id: 'clinicians', effect: 'allow', who: { userType: ['Practitioner'] }, ...everything, patients: 'any' },
  { id: 'patients', effect: 'allow', who: { userType: ['Patient', 'RelatedPerson'] }, ...everything, patients: 'own' },
  { id: 'backends', effect: 'allow', who: { backend: true }, ...everything, patients: 'any' },
  { id: 'restricted', effect: 'deny', where: '_security=http://terminology.hl7.org/CodeSystem/v3-Confidentiality|R' },
];

/**
 * Six in ten allow, three deny and one hides, and most are about Observation. The lists' lengths share no factor, so the
 * combinations vary. No record carries a tag that is named here: the rules must be tested, and every answer stays whole.
 */
function departmental(index: number): Rule {
  const pick = <T>(list: T[], step = 1) => list[(index * step) % list.length]!;
  const who = { role: [pick(roles)], ...(index % 3 === 2 && { client: [pick(REGISTERED_APPS)] }) };
  const rule = {
    id: `rule-${index}`,
    who,
    resources: [...new Set([pick(types), index % 3 === 0 ? pick(types, 4) : 'Observation'])],
  };
  const tag = `_tag=https://hospital.example/programmes|programme-${index}`;
  if (index % 10 === 9) return { ...rule, effect: 'hide', where: tag, fields: ['identifier'] };
  if (index % 10 >= 6) return { ...rule, effect: 'deny', where: tag };
  return { ...rule, effect: 'allow', actions: reading, patients: 'any', where: index % 2 ? tag : undefined };
}

/** A hospital's policy of `size` rules, and how many of them bear on the benchmark's first token. */
export function generatePolicy(size: number) {
  const rules = [...core, ...Array.from({ length: size - core.length }, (_, index) => departmental(index))];
  const applying = rules.filter(
    ({ who = {} }) =>
      !who.backend &&
      (who.userType?.includes('Practitioner') ?? true) &&
      (who.role?.some((role) => ROLES.includes(role)) ?? true) &&
      (who.client?.includes(APPS[0]!) ?? true),
  );
  const onObservations = applying.filter(
    ({ resources = ['*'] }) => resources.includes('*') || resources.includes('Observation'),
  );
  const effects = ['allow', 'deny', 'hide'].map(
    (effect) => `${onObservations.filter((rule) => rule.effect === effect).length} ${effect}`,
  );
  return {
    yaml: stringify({ version: 1, shared: ['Practitioner'], rules }, { aliasDuplicateObjects: false }),
    summary: `Of ${size} rules, ${applying.length} apply to the token; on Observation: ${effects.join(', ')}.`,
  };
}
