import { isObject } from '../json.ts';
import type { FhirModel, SearchParameter } from '../model.ts';
import { isId, parseReference, type ResourceKey } from '../reference.ts';
import { CriteriaError } from './criteria-error.ts';
import { unescape, type ElementTest, type Kind } from './kind.ts';

const ABSOLUTE = /^(https?:\/\/|urn:)\S+$/;

export function checkTarget(type: string, { name, targets }: SearchParameter, model: FhirModel): void {
  const valid = targets.length > 0 ? targets : [...model.resourceTypes];
  if (valid.includes(type)) return;
  const only = targets.length > 0 ? `, only to ${targets.join(', ')}` : '';
  throw new CriteriaError(`${name} cannot refer to "${type}"${only}`, { name: type, valid });
}

/** `key` is the resource on this server that the text names, if it names one. */
function byLink(bases: readonly string[], test: (text: string, key: ResourceKey | undefined) => boolean): ElementTest {
  return (element, { type, target }) => {
    const text = type !== 'Reference' ? element : isObject(element) ? element.reference : undefined;
    if (typeof text !== 'string' || text.startsWith('#')) return false;
    const key = parseReference(text, bases);
    const elsewhere = key === undefined && text.includes(`/${target}/`);
    return (target === undefined || key?.type === target || elsewhere) && test(text, key);
  };
}

export const reference: Kind = {
  modifiers: [],

  check(value, parameter, model) {
    if (isId(value) || ABSOLUTE.test(value)) return;
    const [type = '', id = '', ...rest] = value.split('/');
    if (!isId(id) || rest.length > 0) {
      throw new CriteriaError(`"${value}" is not a reference. Write Type/id, an id or an absolute URL`);
    }
    checkTarget(type, parameter, model);
  },

  compile(values, _modifier, bases) {
    const ofAnyType = new Set<string>();
    const byType = new Map<string, Set<string>>();
    const urls = new Set<string>();
    for (const value of values.map(unescape)) {
      const key = parseReference(value, bases);
      if (key) byType.set(key.type, (byType.get(key.type) ?? new Set<string>()).add(key.id));
      else (isId(value) ? ofAnyType : urls).add(value);
    }
    return byLink(bases, (text, key) => {
      if (key) return ofAnyType.has(key.id) || byType.get(key.type)?.has(key.id) === true;
      // A canonical URL with no version stands for every version.
      const bar = text.indexOf('|');
      return urls.has(text) || (bar > 0 && urls.has(text.slice(0, bar)));
    });
  },

  hasValue: (bases) => byLink(bases, () => true),
};
