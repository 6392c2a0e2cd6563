import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { parseInteraction, parseTarget } from '../../src/fhir/interaction.ts';
import { loadModel } from '../../src/fhir/load-model.ts';
import { escapeValue, formatQuery, parseQuery, splitValues } from '../../src/fhir/query.ts';
import { parseReference } from '../../src/fhir/reference.ts';
import { Refusal } from '../../src/fhir/refusal.ts';

const model = loadModel('R4');
const seeded = { seed: 5, numRuns: 3000 };
const id = fc.stringMatching(/^[A-Za-z0-9.-]{1,64}$/).filter((text) => !/^\.\.?$/.test(text));
const type = fc.constantFrom(...model.resourceTypes);
const text = fc
  .string({ unit: fc.constantFrom(...'a&=?#%+,|\\$/ é😀'), minLength: 1 })
  .filter((value) => value.trim() !== '');

describe('request URLs', () => {
  it('reads back the type, id and version that were written', () =>
    fc.assert(
      fc.property(type, id, id, (type, id, versionId) => {
        const interaction = parseInteraction(model, 'GET', parseTarget(`/${type}/${id}/_history/${versionId}`));
        expect(interaction).toEqual({ kind: 'read', type, id, versionId, parameters: [] });
      }),
      seeded,
    ));

  it('either refuses a path, or yields only parts that no server could read as another path', () => {
    const usual = fc.constantFrom('Patient', 'Observation', 'p1', '_history', '_search', '$everything', '*', '_export');
    const odd = fc.constantFrom(
      '',
      '.',
      '..',
      '%2e%2e',
      'a%2Fb',
      'a;b',
      'a\\b',
      '%00',
      'p1#',
      ' ',
      'constructor',
      '%252F',
      'é',
    );
    const method = fc.constantFrom('GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'TRACE', 'constructor');
    let understood = 0;
    fc.assert(
      fc.property(method, fc.array(fc.oneof(usual, usual, odd), { maxLength: 5 }), (method, segments) => {
        let interaction: any;
        try {
          interaction = parseInteraction(model, method, parseTarget(`/${segments.join('/')}`));
        } catch (error) {
          return void expect(error).toBeInstanceOf(Refusal);
        }
        understood++;
        for (const part of ['type', 'id', 'versionId', 'compartment', 'name', 'job'].flatMap(
          (key) => interaction[key] ?? [],
        )) {
          expect(new URL(`http://upstream.example/fhir/${part}/x`).pathname).toBe(`/fhir/${part}/x`);
          expect(part).toMatch(/^[$\w.-]+$/);
        }
      }),
      seeded,
    );
    expect(understood).toBeGreaterThan(100);
  });

  it('writes a query that it and a standard parser both read back unchanged', () =>
    fc.assert(
      fc.property(
        fc.array(fc.tuple(fc.constantFrom('code', 'subject:Patient.name', '_has:A:b:c'), text)),
        (parameters) => {
          const query = formatQuery(parameters);
          expect(parseQuery(query)).toEqual(parameters);
          expect([...new URLSearchParams(query)]).toEqual(parameters);
        },
      ),
      seeded,
    ));

  it('splits a comma list only at commas that are not escaped', () =>
    fc.assert(
      fc.property(
        fc.array(text.map(escapeValue), { minLength: 1 }),
        (values) => void expect(splitValues(values.join())).toEqual(values),
      ),
      seeded,
    ));
});

describe('references', () => {
  const base = 'http://upstream.example/fhir';

  it('names a resource when relative or under a known base, with or without a version', () =>
    fc.assert(
      fc.property(
        type,
        id,
        fc.constantFrom('', `${base}/`),
        fc.constantFrom('', '/_history/2'),
        (type, id, before, after) => {
          expect(parseReference(`${before}${type}/${id}${after}`, [base])).toEqual({ type, id });
        },
      ),
      seeded,
    ));

  it('is never matched by its suffix or its prefix', () => {
    const before = fc.constantFrom(
      '/',
      ' ',
      '#',
      '../',
      'Group/1/',
      'http://other.example/fhir/',
      `${base}x/`,
      `${base}/x/`,
      `${base}?`,
      `${base}//`,
    );
    const after = fc.constantFrom(
      '/',
      ' ',
      '\n',
      '?x=1',
      '#x',
      '/_history',
      '/_history/..',
      '/../2',
      '%20',
      '/$everything',
    );
    const damage = fc.oneof(fc.tuple(before, fc.constant('')), fc.tuple(fc.constantFrom('', `${base}/`), after));
    fc.assert(
      fc.property(
        id,
        damage,
        (id, [before, after]) => void expect(parseReference(`${before}Patient/${id}${after}`, [base])).toBeUndefined(),
      ),
      seeded,
    );
  });
});
