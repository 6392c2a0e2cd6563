// Compiles a search parameter's expression into plain paths, where it is no more than that.
import type { SearchParameter, SearchPath } from '../../src/fhir/model.ts';
import type { ParameterSource } from './sources.ts';
import type { Structures } from './structures.ts';

type Located = SearchPath & { targets: string[] };

const TEXT_TYPES = ['string', 'markdown', 'code', 'id', 'uri', 'url', 'canonical', 'oid', 'uuid'];

/** The data types that each kind of parameter reads. A choice's other types are not searched. */
const SEARCHED_TYPES: Record<string, string[] | undefined> = {
  token: [...TEXT_TYPES, 'boolean', 'Coding', 'CodeableConcept', 'Identifier', 'ContactPoint'],
  reference: ['Reference', 'canonical', 'uri', 'url'],
  string: [...TEXT_TYPES, 'HumanName', 'Address'],
  date: ['date', 'dateTime', 'instant', 'Period', 'Timing'],
  uri: TEXT_TYPES,
};

/** Splits at the separators that stand outside parentheses. */
function splitOutside(expression: string, separator: string): string[] {
  const parts = [''];
  let depth = 0;
  for (const character of expression) {
    depth += character === '(' ? 1 : character === ')' ? -1 : 0;
    if (character === separator && depth === 0) parts.push('');
    else parts[parts.length - 1] += character;
  }
  return parts.map((part) => part.trim());
}

/** One spelling for the several ways to write a cast or a filter. */
function normalize(branch: string): string {
  return branch
    .replaceAll('[x]', '')
    .replace(/^\(([\w.]+) as (\w+)\)/, '$1.ofType($2)')
    .replace(/^([\w.]+) as (\w+)$/, '$1.ofType($2)')
    .replaceAll('.as(', '.ofType(')
    .replace(/^\(([\w.]+\.ofType\(\w+\))\)/, '$1')
    .replace(/^([\w.]+)\((\w+)=(\w+)\)$/, "$1.where($2='$3')");
}

function step(structures: Structures, from: Located[], segment: string): Located[] | undefined {
  const cast = /^ofType\((\w+)\)$/.exec(segment)?.[1];
  if (cast) return from.filter(({ type }) => type.toLowerCase() === cast.toLowerCase());
  const target = /^where\(resolve\(\) is (\w+)\)$/.exec(segment)?.[1];
  if (target) return from.map((each) => ({ ...each, target }));
  const [, property, equals] = /^where\((\w+) ?= ?'([^']*)'\)$/.exec(segment) ?? [];
  if (property && equals) return from.map((each) => ({ ...each, where: { property, equals } }));
  if (!/^\w+$/.test(segment) || from.some((each) => each.target ?? each.where)) return undefined;
  const next = from.flatMap((parent) =>
    [...(structures.get(parent.type) ?? [])]
      .filter(([name, element]) => name === segment || element.choiceOf === segment)
      .map(([name, { type, targets }]) => ({
        path: [...parent.path, name],
        type,
        targets: parent.type === 'CodeableReference' ? parent.targets : targets,
      })),
  );
  return next.length > 0 ? next : undefined;
}

function locate(structures: Structures, type: string, kind: string, branch: string): Located[] | undefined {
  let found: Located[] | undefined = [{ path: [], type, targets: [] }];
  for (const segment of splitOutside(normalize(branch), '.').slice(1)) found &&= step(structures, found, segment);
  return found
    ?.map((each) => {
      if (each.type !== 'CodeableReference') return each;
      return kind === 'reference'
        ? { ...each, path: [...each.path, 'reference'], type: 'Reference' }
        : { ...each, path: [...each.path, 'concept'], type: 'CodeableConcept' };
    })
    .filter((each) => each.path.length > 0 && (SEARCHED_TYPES[kind]?.includes(each.type) ?? true));
}

/** The top-level properties that an expression names, or undefined when it starts from the whole resource. */
function fieldsOf(structures: Structures, type: string, branches: string[]): string[] | undefined {
  const fields = new Set<string>();
  for (const branch of branches) {
    const cast = /^\w+\.\w+\.ofType\((\w+)\)/.exec(normalize(branch))?.[1]?.toLowerCase();
    const names = [...branch.matchAll(new RegExp(`\\b(?:${type}|Resource)\\.(\\w+)`, 'g'))].map(([, name]) => name);
    if (names.length === 0) return undefined;
    for (const name of names) {
      const elements = [...structures.get(type)!].filter(([key, { choiceOf }]) => key === name || choiceOf === name);
      if (elements.length === 0) return undefined;
      const narrowed = elements.filter(([, element]) => names.length === 1 && element.type.toLowerCase() === cast);
      for (const [key] of narrowed.length > 0 ? narrowed : elements) fields.add(key);
    }
  }
  return fields.size > 0 ? [...fields] : undefined;
}

/** A parameter shared by several types declares all their targets, so the elements' own narrow them. */
function targetsOf(declared: string[], paths: Located[] | undefined, typeCount: number): string[] {
  const stated = declared.length > typeCount * 0.8 || declared.includes('Resource') ? [] : declared;
  const allowed = paths?.map((each) => (each.target ? [each.target] : each.targets));
  if (allowed === undefined || allowed.some((each) => each.length === 0)) return [...stated].sort();
  const possible = [...new Set(allowed.flat())];
  const both = possible.filter((each) => stated.includes(each));
  return (both.length > 0 ? both : possible).sort();
}

export function compileParameter(
  structures: Structures,
  resourceTypes: string[],
  type: string,
  source: ParameterSource,
): SearchParameter {
  const { name, kind } = source;
  const branches = splitOutside(source.expression ?? '', '|')
    .map((branch) => (/^[a-z]/.test(branch) && kind !== 'composite' ? `${type}.${branch}` : branch))
    .filter((branch) => [type, 'Resource'].includes(/\w+/.exec(branch)?.[0] ?? ''));
  // `phonetic` is matched by sound, and `deceased` is computed from a choice, whatever their definitions say.
  const plain = source.plain && !['phonetic', 'deceased'].includes(name) && !['composite', 'special'].includes(kind);
  const located = branches.map((branch) => locate(structures, type, kind, branch));
  const found = plain && !located.includes(undefined) ? (located as Located[][]).flat() : [];
  const paths = found.length > 0 ? found : undefined;
  const targets = kind === 'reference' ? targetsOf(source.targets, paths, resourceTypes.length) : [];
  return {
    name,
    kind,
    // Before R4, `patient` is told from `subject` only by its one target.
    paths: paths?.map(({ targets: allowed, ...path }) =>
      targets.length === 1 && allowed.length !== 1 && path.type === 'Reference'
        ? { ...path, target: targets[0] }
        : path,
    ),
    fields: name.startsWith('_') && !paths ? undefined : fieldsOf(structures, type, branches),
    targets,
  };
}
