// Finds the closed lists of codes behind parameters such as `status`, so that a misspelt code can be refused.
import type { SearchParameter } from '../../src/fhir/model.ts';
import type { Table } from '../../src/fhir/tables/format.ts';
import type { Element, Structures } from './structures.ts';
import { all, text, type Node } from './xml.ts';

/** Longer lists, such as that of all types, would only swell the tables. */
const MOST_CODES = 40;

function conceptsIn(node: Node): string[] {
  return all(node, 'concept').flatMap((concept) => [text(concept, 'code')!, ...conceptsIn(concept)]);
}

/** Never leaves a code out: exclusions and filters are ignored, and a list that cannot be told in full is undefined. */
function expander(terminology: Node[]): (url: string | undefined) => string[] | undefined {
  const systems = new Map<string | undefined, string[]>();
  const valueSets = new Map<string | undefined, Node>();
  for (const resource of terminology) {
    if (resource.resourceType === 'ValueSet') valueSets.set(text(resource, 'url'), resource);
    if (text(resource, 'content') === 'complete') systems.set(text(resource, 'url'), conceptsIn(resource));
    // DSTU2 defines a code system inside a value set.
    for (const inline of all(resource, 'codeSystem')) systems.set(text(inline, 'system'), conceptsIn(inline));
  }
  return (url) => {
    const valueSet = valueSets.get(url);
    const [compose] = all(valueSet, 'compose');
    const parts = [...all(valueSet, 'codeSystem'), ...all(compose, 'include')].map((part) =>
      'concept' in part ? conceptsIn(part) : systems.get(text(part, 'system')),
    );
    const isWhole = parts.length > 0 && !parts.includes(undefined) && all(compose, 'import').length === 0;
    return isWhole ? (parts as string[][]).flat() : undefined;
  };
}

function elementAt(structures: Structures, type: string, [name, ...rest]: readonly string[]): Element {
  const element = structures.get(type)!.get(name!)!;
  return rest.length === 0 ? element : elementAt(structures, element.type, rest);
}

export function compileCodes(
  terminology: Node[],
  structures: Structures,
  parameters: Map<string, Map<string, SearchParameter>>,
): Table['codes'] {
  const expand = expander(terminology);
  const table: Table['codes'] = {};
  for (const [type, ofType] of parameters) {
    for (const name of [...ofType.keys()].sort()) {
      const { kind, paths } = ofType.get(name)!;
      if (kind !== 'token' || !paths?.every((path) => path.type === 'code')) continue;
      const lists = paths.map(({ path }) => expand(elementAt(structures, type, path).valueSet));
      const codes = [...new Set(lists.flat())];
      if (codes.length <= MOST_CODES && codes.every((code) => code?.includes(' ') === false)) {
        (table[type] ??= {})[name] = codes.join(' ');
      }
    }
  }
  return table;
}
