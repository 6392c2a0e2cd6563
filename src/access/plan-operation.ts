import { checkedType, type Operation } from '../fhir/interaction.ts';
import { listValue, refuseOtherParameters, singleValue } from '../fhir/query.ts';
import { quoted, Refusal } from '../fhir/refusal.ts';
import type { Access } from './access.ts';
import type { Permit } from './permit.ts';
import { planExport } from './plan-export.ts';
import { plainListing, planRead } from './plan-read.ts';
import type { ListingPlan, OperationPlan, Plan } from './plan.ts';
import { ACTIONS } from './policy.ts';

const TERMINOLOGY_TYPES = ['ValueSet', 'CodeSystem', 'ConceptMap'];
const TERMINOLOGY_OPERATIONS = ['$expand', '$validate-code', '$lookup', '$subsumes', '$translate'];

export function planOperation(access: Access, operation: Operation): Plan {
  const { name, type, id } = operation;
  const spell = (owner: string | undefined): string => [owner, id && '{id}', name].filter(Boolean).join('/');
  const { operations } = access.policy;
  if (!operations.has(spell(type)) && (type === undefined || !operations.has(spell('*')))) {
    throw new Refusal('operation-not-listed', `Policy does not list the operation ${spell(type)}.`);
  }
  if (name === '$export') return planExport(access, operation);
  if (name === '$everything' && type === 'Patient' && id !== undefined) return planEverything(access, operation, id);

  const vendorParameter = operation.parameters.find(([parameter]) => parameter.startsWith('_'));
  if (vendorParameter) throw new Refusal('unsupported', `${vendorParameter[0]} is not supported on ${name}.`);
  if (name === '$validate' && type !== undefined) return planValidate(access, operation, type);
  if (type !== undefined && TERMINOLOGY_TYPES.includes(type) && TERMINOLOGY_OPERATIONS.includes(name)) {
    return { kind: 'operation', operation, answers: 'terminology', rule: wholeType(access, type, name) };
  }

  // The gateway cannot know what any other operation reads or changes.
  const mayDoAnything = (each: string): boolean =>
    !access.links(each) || ACTIONS.every((action) => access.permit(each, action).unrestricted);
  if (!access.seesEverything || ![...access.model.resourceTypes].every(mayDoAnything)) {
    throw new Refusal('would-reveal', `${name} cannot be checked, so it takes a grant with no restriction at all.`);
  }
  return { kind: 'operation', operation, answers: 'anything', rule: ruleOf(access.permit('Patient', 'read')) };
}

function ruleOf(permit: Permit): string | undefined {
  return permit.allows[0]?.rule.id;
}

function wholeType(access: Access, type: string, name: string): string | undefined {
  const permit = access.permit(type, 'read');
  if (permit.refusal) throw permit.refusal;
  if (permit.unrestricted && access.hides(type).length === 0) return ruleOf(permit);
  throw new Refusal('would-reveal', `${name} can tell of ${type} resources that this token may not read whole.`);
}

function planEverything(access: Access, { parameters }: Operation, id: string): ListingPlan {
  // Asked about a patient it does not know, a server may answer with other people's records.
  const anchor = planRead(access, { type: 'Patient', id, parameters: [] });
  for (const type of listValue(parameters, '_type')) checkedType(access.model, type);
  // Care dates could be hidden fields.
  const forwarded = ['_since', '_lastUpdated', '_type', ...(access.hidesAnything ? [] : ['start', 'end'])];
  const source = {
    kind: 'everything',
    type: undefined,
    path: `/Patient/${id}/$everything`,
    exact: access.seesEverything,
  } as const;
  return plainListing('searchset', source, parameters, forwarded, anchor);
}

function planValidate(access: Access, operation: Operation, type: string): OperationPlan {
  refuseOtherParameters(operation.parameters, ['profile', 'mode'], '$validate');
  const mode = singleValue(operation.parameters, 'mode');
  if (mode !== undefined && mode !== 'create' && mode !== 'profile' && !access.seesEverything) {
    throw new Refusal('would-reveal', `$validate in mode ${quoted(mode)} tests resources that are stored.`);
  }
  if (operation.id !== undefined) {
    return { kind: 'operation', operation, answers: 'outcome', rule: wholeType(access, type, '$validate by id') };
  }
  const permits = ACTIONS.map((action) => access.permit(type, action));
  const permit = permits.find(({ refusal }) => !refusal);
  if (!permit) throw permits[0]!.refusal!;
  return { kind: 'operation', operation, answers: 'outcome', rule: ruleOf(permit) };
}
