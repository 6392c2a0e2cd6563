import { beforeAll, describe, expect, it } from 'vitest';
import type { Tokens } from '../support/gateway.ts';
import { available } from '../support/prerequisites.ts';
import { observation, to, useClinic } from './clinic.ts';

const JSON_PATCH = { 'content-type': 'application/json-patch+json' };

function fhirPathPatch(type: string, path: string, ...parts: object[]) {
  const part = [{ name: 'type', valueCode: type }, { name: 'path', valueString: path }, ...parts];
  return { resourceType: 'Parameters', parameter: [{ name: 'operation', part }] };
}
const value = (content: object) => ({ name: 'value', ...content });
const named = (name: string) => ({ name: 'name', valueString: name });

describe.runIf(available('java'))('patches', () => {
  const clinic = useClinic();
  const { ask, store, direct } = clinic;
  let token: Tokens;
  beforeAll(async () => {
    token = await clinic.tokenFor(clinic.ann);
  });

  it('applies a JSON Patch itself, keeps decimals, and sends a pinned PUT', async () => {
    const sent = JSON.stringify(observation(clinic.ann, { valueQuantity: { value: 0 } })).replace(':0}', ':1.50}');
    const { id } = await direct('Observation', 'POST', sent);
    const patch = [
      { op: 'test', path: '/valueQuantity/value', value: 1.5 },
      { op: 'replace', path: '/status', value: 'amended' },
      { op: 'add', path: '/referenceRange', value: [{}] },
      { op: 'copy', from: '/valueQuantity', path: '/referenceRange/0/high' },
      { op: 'move', from: '/referenceRange/0/high', path: '/referenceRange/0/low' },
    ];
    const answer = await ask(token, `PATCH Observation/${id}`, patch, JSON_PATCH);
    expect([answer.body.status, answer.text.match(/1\.50/g)?.length]).toEqual(['amended', 2]);
    expect(clinic.tap.writes()).toMatchObject([{ method: 'PUT', headers: { 'if-match': 'W/"1"' } }]);
  });

  it('judges the outcome of a patch', async () => {
    const [own, foreign] = [await store(observation(clinic.ann)), await store(observation(clinic.bob))];
    const cases: [string, object, number][] = [
      [own, [{ op: 'replace', path: '/subject/reference', value: clinic.bob }], 403],
      [own, [{ op: 'remove', path: '/subject' }], 403],
      [own, [{ op: 'add', path: '/performer', value: [to(clinic.bob)] }], 403],
      [own, fhirPathPatch('replace', 'Observation.subject', value({ valueReference: to(clinic.bob) })), 403],
      [foreign, [{ op: 'replace', path: '/subject/reference', value: clinic.ann }], 403],
      [own, [{ op: 'add', path: '/subjectResource', value: to(clinic.bob) }], 400],
      [own, Array(201).fill({ op: 'test', path: '/status', value: 'final' }), 400],
      [own, Array.from({ length: 30 }, (_, n) => ({ op: 'copy', from: '/code', path: `/code/x${n}` })), 400],
      [own, [{ op: 'replace', path: '/id', value: 'other' }], 422],
      [own, [{ op: 'test', path: '/status', value: 'amended' }], 422],
      [own, [{ op: 'add', path: '/__proto__/x', value: 1 }], 400],
      [own, [{ op: 'replace', path: '', value: {} }], 400],
      [own, fhirPathPatch('delete', 'Observation.subject.resolve().name'), 400],
      [own, { resourceType: 'Observation' }, 400],
    ];
    for (const [key, patch, status] of cases)
      expect([patch, (await ask(token, `PATCH ${key}`, patch)).status]).toEqual([patch, status]);
    expect(await ask(token, `PATCH ${own}`, '<diff/>', { 'content-type': 'application/xml-patch+xml' })).toMatchObject({
      status: 415,
      says: expect.stringContaining('a JSON Patch'),
    });
    expect(clinic.tap.writes()).toEqual([]);
  });

  it('does not let a token that cannot read use a patch to test content', async () => {
    const own = await store(observation(clinic.ann));
    const blind = await clinic.tokenFor(clinic.ann, 'patient/Observation.u');
    expect((await ask(blind, `PATCH ${own}`, [{ op: 'test', path: '/status', value: 'final' }])).status).toBe(403);
    const changed = await ask(blind, `PATCH ${own}`, [{ op: 'replace', path: '/status', value: 'amended' }]);
    expect([changed.status, changed.text]).toEqual([200, '']);
  });

  const [phone, email] = [
    { system: 'phone', value: '1' },
    { system: 'email', value: 'a@x.example' },
  ];
  it.each([
    ['replace', 'Patient.gender', [value({ valueCode: 'male' })]],
    ['replace', 'Patient.name[0].family', [value({ valueString: 'New' })]],
    ['replace', "Patient.telecom.where(system='phone').value", [value({ valueString: '2' })]],
    ['replace', 'Patient.deceased', [value({ valueDateTime: '2020-01-01' })]],
    ['add', 'Patient', [named('birthDate'), value({ valueDate: '2010-02-03' })]],
    ['add', 'Patient', [named('telecom'), value({ valueContactPoint: { value: '3' } })]],
    ['add', 'Patient', [named('contact'), value({ part: [{ name: 'name', valueHumanName: { text: 'Kin' } }] })]],
    ['insert', 'Patient.telecom', [{ name: 'index', valueInteger: 1 }, value({ valueContactPoint: { value: '3' } })]],
    [
      'move',
      'Patient.telecom',
      [
        { name: 'source', valueInteger: 1 },
        { name: 'destination', valueInteger: 0 },
      ],
    ],
    ['delete', "Patient.telecom.where(system = 'email')", []],
    ['delete', 'Patient.gender', []],
  ])('gives what HAPI gives for FHIRPath Patch %s %s', async (type, path, parts) => {
    const before = {
      resourceType: 'Patient',
      name: [{ family: 'Old' }],
      gender: 'female',
      telecom: [phone, email],
      deceasedBoolean: false,
    };
    const [ours, theirs] = [await store(before), await store(before)];
    const patch = fhirPathPatch(type, path, ...parts);
    const content = ({ id, meta, text, ...rest }: any) => rest;
    const { body } = await ask(await clinic.tokenFor(ours), `PATCH ${ours}`, patch);
    await direct(theirs, 'PATCH', patch);
    expect(content(body)).toEqual(content(await direct(theirs)));
    expect(content(body)).not.toEqual(before);
  });
});
