import type { Action, Policy } from '../../access/policy.ts';
import { parseScope, type ResourceScope } from '../../access/scopes.ts';
import { actionsLabel, CATEGORIES, type Category, COMMON_TYPES, queryLabel, typeLabel } from './vocabulary.ts';

/** One tick box on the consent page. */
export interface Choice {
  /** The scope without its letters, such as `patient/Observation`. `patient/*` is the rest of a wildcard. */
  key: string;
  level: ResourceScope['level'];
  label: string;
  detail: string;
  categories: readonly Category[];
}

export interface Answers {
  /** The keys left ticked. */
  kept: ReadonlySet<string>;
  /** `<key> <token>` for each category ticked. */
  categories: ReadonlySet<string>;
}

const V2_LETTERS = { create: 'c', read: 'r', update: 'u', delete: 'd', search: 's' } as const;

const suffix = (query: string): string => (query === '' ? '' : `?${query}`);
const keyOf = ({ level, query }: ResourceScope, type: string): string => `${level}/${type}${suffix(query)}`;

/** The types that get a box of their own. */
function typesShown(scope: ResourceScope, { model }: Policy): string[] {
  if (scope.type !== '*') return [scope.type];
  return [...[...COMMON_TYPES.keys()].filter((type) => model.resourceTypes.has(type)), '*'];
}

/** What the last box of a wildcard stands for, once the wildcard itself can no longer be granted. */
function remainingTypes({ level }: ResourceScope, { model, compartment, shared }: Policy): string[] {
  const inRecord = (type: string): boolean =>
    model.compartment.has(type) || compartment.has(type) || shared.has(type) || type === 'Binary';
  return [...model.resourceTypes].filter((type) => !COMMON_TYPES.has(type) && (level !== 'patient' || inRecord(type)));
}

function categoriesOf({ query }: ResourceScope, type: string, { model }: Policy): readonly Category[] {
  return query === '' && model.version.startsWith('R') ? (CATEGORIES.get(type) ?? []) : [];
}

/** In the app's own spelling, except that only SMART 2's letters can take a query. */
function respell(scope: ResourceScope, type: string, query = scope.query): string {
  const letters = Object.entries(V2_LETTERS).flatMap(([action, letter]) =>
    scope.actions.has(action as keyof typeof V2_LETTERS) ? letter : [],
  );
  const spelled = query === '' ? scope.text.slice(scope.text.lastIndexOf('.') + 1) : letters.join('');
  return `${scope.level}/${type}.${spelled}${suffix(query)}`;
}

export function choicesFor(offered: readonly string[], policy: Policy): Choice[] {
  const scopes = offered.flatMap((text) => parseScope(text, policy.model) ?? []);
  const asked = new Map<string, Set<Action>>();
  for (const scope of scopes) {
    const key = keyOf(scope, scope.type);
    asked.set(key, new Set([...(asked.get(key) ?? []), ...scope.actions]));
  }
  const choices = new Map<string, Choice>();
  for (const scope of scopes) {
    for (const type of typesShown(scope, policy)) {
      const key = keyOf(scope, type);
      if (choices.has(key)) continue;
      const actions = actionsLabel(new Set([...(asked.get(key) ?? []), ...(asked.get(keyOf(scope, '*')) ?? [])]));
      choices.set(key, {
        key,
        level: scope.level,
        label: type === '*' ? 'Everything else' : typeLabel(type),
        detail: scope.query === '' ? actions : `${actions}; ${queryLabel(type, scope.query)}`,
        categories: categoriesOf(scope, type, policy),
      });
    }
  }
  return [...choices.values()];
}

function narrow(
  scope: ResourceScope,
  { kept, categories }: Answers,
  policy: Policy,
  boxes: ReadonlySet<string>,
): string[] {
  const narrowType = (type: string): string[] => {
    const key = keyOf(scope, type);
    if (!kept.has(key)) return [];
    const ticked = categoriesOf(scope, type, policy).filter(({ token }) => categories.has(`${key} ${token}`));
    return ticked.length === 0
      ? [respell(scope, type)]
      : ticked.map(({ token }) => respell(scope, type, `category=${token}`));
  };
  if (scope.type !== '*') return narrowType(scope.type);

  // A rarer type has a box of its own when the app also asked for it by name, and then that box decides.
  const named = [...policy.model.resourceTypes].filter((type) => boxes.has(keyOf(scope, type)));
  const keepsRest = kept.has(keyOf(scope, '*'));
  if (keepsRest && named.every((type) => narrowType(type)[0] === respell(scope, type))) return [scope.text];
  const rest = keepsRest ? remainingTypes(scope, policy).filter((type) => !named.includes(type)) : [];
  return [...named.flatMap(narrowType), ...rest.map((type) => respell(scope, type))];
}

/** The offered scopes, cut to what the user left ticked. Whatever the form held, the result is never wider. */
export function applyAnswers(offered: readonly string[], answers: Answers, policy: Policy): string[] {
  const boxes = new Set(choicesFor(offered, policy).map(({ key }) => key));
  const scopes = offered.flatMap((text) => {
    const scope = parseScope(text, policy.model);
    if (scope) return narrow(scope, answers, policy, boxes);
    return text !== 'offline_access' || answers.kept.has(text) ? text : [];
  });
  return [...new Set(scopes)];
}
