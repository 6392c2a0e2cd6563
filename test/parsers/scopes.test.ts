import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { grantableScopes, parseScope } from '../../src/access/scopes.ts';
import { loadModel } from '../../src/fhir/load-model.ts';

const model = loadModel('R4');
const seeded = { seed: 3, numRuns: 1000 };
const V1: Record<string, string> = { read: 'rs', write: 'cud', '*': 'cruds' };
const lettersOf = (text: string) => [...(parseScope(text, model)?.actions ?? [])].map((action) => action[0]).join('');

const suffix = fc.oneof(
  fc.subarray([...'cruds'], { minLength: 1 }).map((letters) => letters.join('')),
  fc.constantFrom(...Object.keys(V1)),
);
const scope = fc
  .tuple(
    fc.constantFrom('patient', 'user'),
    fc.constantFrom('*', 'Observation', 'Condition'),
    suffix,
    fc.constantFrom('', '', 'a', 'b', 'a,b'),
  )
  .map(
    ([level, type, letters, codes]) =>
      `${level}/${type}.${letters}${codes && type !== '*' ? `?category=${codes}` : ''}`,
  );

/** Every level, type, letter and category that the scopes permit, worked out without the parser. */
function meaning(scopes: string[]): string[] {
  const permitted = scopes.flatMap((text) => {
    const [, level, type, letters, query = ''] = /^(\w+)\/(.+?)\.([a-z*]+)(?:\?(.*))?$/.exec(text)!;
    const tests = query === '' ? [] : query.split('&').map((test) => test.split('=')[1]!.split(','));
    const categories = ['a', 'b', 'c', 'ab'].filter((codes) =>
      tests.every((any) => any.some((code) => codes.includes(code))),
    );
    const types = type === '*' ? ['Observation', 'Condition', 'Goal'] : [type];
    return types.flatMap((each) =>
      [...(V1[letters!] ?? letters!)].flatMap((letter) =>
        categories.map((codes) => [level, each, letter, codes].join()),
      ),
    );
  });
  return [...new Set(permitted)].sort();
}

describe('scopes', () => {
  it('takes letters only as an in-order subset of cruds, or a v1 suffix', () =>
    fc.assert(
      fc.property(fc.oneof(suffix, fc.string({ unit: fc.constantFrom(...'crudsxea*'), maxLength: 6 })), (letters) => {
        const inOrder = [...'cruds'].filter((letter) => letters.includes(letter)).join('') === letters;
        expect(lettersOf(`patient/Observation.${letters}`)).toBe(V1[letters] ?? (inOrder ? letters : ''));
      }),
      seeded,
    ));

  it('never throws, whatever the text', () =>
    fc.assert(
      fc.property(scope, fc.nat(40), fc.string({ unit: 'binary', maxLength: 6 }), (text, at, noise) => {
        const damaged = text.slice(0, at) + noise + text.slice(at);
        expect([undefined, damaged]).toContain(parseScope(damaged, model)?.text);
      }),
      seeded,
    ));

  it('grants exactly what is both asked for and registered', () =>
    fc.assert(
      fc.property(fc.array(scope, { maxLength: 4 }), fc.array(scope, { maxLength: 4 }), (asked, registered) => {
        const ceiling = meaning(registered);
        expect(meaning(grantableScopes(asked, registered, model))).toEqual(
          meaning(asked).filter((each) => ceiling.includes(each)),
        );
      }),
      seeded,
    ));

  it('keeps the spelling that was asked for', () => {
    const asked = [
      'patient/Observation.read',
      'http://smarthealthit.org/fhir/scopes/patient/Goal.r',
      'openid',
      'user/*.read',
      'email',
    ];
    const registered = ['patient/*.r', 'patient/*.s', 'openid', 'user/Condition.cruds'];
    expect(grantableScopes(asked, registered, model)).toEqual([...asked.slice(0, 3), 'user/Condition.read']);
  });

  it('splits at the question mark first, and grants no constraint that it cannot enforce', () => {
    expect(lettersOf('patient/Observation.rs?category=http://a.example/b.c|d')).toBe('rs');
    const unenforceable = [
      'Observation.rs?',
      'Observation.rs?colour=red',
      'Observation.rs?code:in=x',
      'Observation.rs?patient.name=x',
      '*.rs?code=x',
      'Nothing.rs',
    ];
    const asked = unenforceable.map((text) => `patient/${text}`);
    expect(grantableScopes(asked, ['patient/*.cruds', ...asked], model)).toEqual([]);
  });
});
