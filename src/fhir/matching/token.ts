import { isObject } from '../json.ts';
import { isId } from '../reference.ts';
import { CriteriaError } from './criteria-error.ts';
import { someAt, splitUnescaped, unescape, type ElementTest, type Kind } from './kind.ts';

/** An empty system asks for codes that have none. An empty code stands for any code of the system. */
export interface Token {
  system: string | undefined;
  code: string;
}

const CODING = ['coding'];
const TYPES_WITH_SYSTEM = ['Coding', 'CodeableConcept', 'Identifier', 'ContactPoint'];

export function parseToken(value: string): Token {
  const [first = '', second, ...rest] = splitUnescaped(value, '|').map(unescape);
  const token = second === undefined ? { system: undefined, code: first } : { system: first, code: second };
  if (rest.length > 0 || (!token.system && !token.code)) {
    throw new CriteriaError(`"${value}" is not a token. Write code, system|code, system| or |code`);
  }
  if (/\s/.test(token.system ?? '') || token.code !== token.code.trim()) {
    throw new CriteriaError(`"${value}" has a stray space`);
  }
  return token;
}

function byCode(test: (system: unknown, code: unknown) => boolean): ElementTest {
  const coding: ElementTest = (element) => isObject(element) && test(element.system, element.code);
  return (element, at) => {
    switch (at.type) {
      case 'CodeableConcept':
        return someAt(element, CODING, coding, at);
      case 'Coding':
        return coding(element, at);
      case 'Identifier':
      case 'ContactPoint':
        return isObject(element) && test(element.system, element.value);
      default:
        return test(undefined, typeof element === 'boolean' ? String(element) : element);
    }
  };
}

export const token: Kind = {
  modifiers: ['not'],

  check(value, { name, paths = [] }) {
    const { system, code } = parseToken(value);
    const types = paths.map(({ type }) => type);
    // A plain code has a system only by implication, which the tables do not hold.
    if (system !== undefined && (types.includes('code') || !types.some((type) => TYPES_WITH_SYSTEM.includes(type)))) {
      throw new CriteriaError(`${name} takes a value with no system and no "|"`);
    }
    if (name === '_id' && !isId(code)) throw new CriteriaError(`"${value}" is not a resource id`);
    if (types.every((type) => type === 'boolean') && code !== 'true' && code !== 'false') {
      throw new CriteriaError(`${name} is true or false`, { name: code, valid: ['true', 'false'] });
    }
  },

  compile(values) {
    const ofAnySystem = new Set<unknown>();
    const wholeSystems = new Set<unknown>();
    const bySystem = new Map<unknown, Set<unknown>>();
    for (const { system, code } of values.map(parseToken)) {
      if (system === undefined) ofAnySystem.add(code);
      else if (code === '') wholeSystems.add(system);
      else bySystem.set(system, (bySystem.get(system) ?? new Set()).add(code));
    }
    return byCode(
      (system, code) =>
        ofAnySystem.has(code) || wholeSystems.has(system) || bySystem.get(system ?? '')?.has(code) === true,
    );
  },

  hasValue: () => byCode((system, code) => typeof code === 'string' || typeof system === 'string'),
};
