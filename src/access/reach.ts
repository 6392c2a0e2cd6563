import type { Access } from './access.ts';
import { bindRule } from './bind-rule.ts';
import { concerns, includesPatient, type Condition, type PatientRecords } from './condition.ts';
import type { Rule } from './policy.ts';
import { rulesFor } from './rule-index.ts';

/** Whether policy leaves this principal anything of the patient's record, whatever the scopes. It governs launches. */
export function reachesPatient(access: Access, id: string, records: PatientRecords): boolean {
  const rules = rulesFor(access.policy, access.grant);
  const bound = (rule: Rule): Condition | undefined => {
    const type = rule.everyType ? 'Patient' : [...rule.resources].find((each) => access.links(each));
    return type === undefined ? undefined : bindRule(rule, type, access.grant, access.dialect.bases);
  };
  const opens = (rule: Rule): boolean => {
    const allow = rule.effect === 'allow' ? bound(rule) : undefined;
    return allow !== undefined && includesPatient(allow, id, records);
  };
  const closes = (rule: Rule): boolean => {
    const deny = rule.effect === 'deny' && rule.everyType && rule.actions.has('read') ? bound(rule) : undefined;
    return deny?.criteria.length === 0 && concerns(deny, { owners: [id], members: [id] }, records);
  };
  return rules.some(opens) && !rules.some(closes);
}
