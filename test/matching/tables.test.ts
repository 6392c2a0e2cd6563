import { describe, expect, it } from 'vitest';
import { codesOf, isTypeOfAnyVersion, loadModel, versionOf } from '../../src/fhir/load-model.ts';
import { FHIR_VERSIONS } from '../../src/fhir/model.ts';

describe.each(FHIR_VERSIONS)('the %s tables', (version) => {
  const model = loadModel(version);

  it('lead every search path through known elements to the type it states', () => {
    const wrong = [...model.searchParameters].flatMap(([resourceType, parameters]) =>
      [...parameters.values()].flatMap(({ name, paths = [], fields }) =>
        paths
          .filter(({ path, type }) => {
            const found = path.reduce((at, step) => model.structures.get(at)?.get(step)?.type ?? '', resourceType);
            return found !== type || !fields?.includes(path[0]!);
          })
          .map(() => `${resourceType}.${name}`),
      ),
    );
    expect(wrong).toEqual([]);
  });

  it('follow every compartment parameter to a Reference', () => {
    expect(model.compartment.get('Observation')).toEqual(['subject', 'performer']);
    for (const [type, names] of model.compartment) {
      for (const name of names) {
        const types = model.searchParameters
          .get(type)!
          .get(name)!
          .paths!.map((path) => path.type);
        expect(types, `${type}.${name}`).toContain('Reference');
      }
    }
  });

  it('tell patient from subject', () => {
    const parameters = model.searchParameters.get('Observation')!;
    expect(parameters.get('patient')!.paths).toEqual([{ path: ['subject'], type: 'Reference', target: 'Patient' }]);
    expect(parameters.get('subject')!.targets).toContain('Group');
  });

  it('hold inherited elements, choices and closed code lists', () => {
    const patient = model.structures.get('Patient')!;
    expect(patient.get('contained')).toMatchObject({ type: 'Resource', repeats: true });
    expect(patient.get('deceasedBoolean')).toMatchObject({ type: 'boolean', choiceOf: 'deceased', modifier: true });
    expect(model.structures.get('Composition.section')!.get('section')!.type).toBe('Composition.section');
    expect(codesOf(version, 'Patient', 'gender')).toEqual(['male', 'female', 'other', 'unknown']);
    expect(codesOf(version, 'Observation', 'code')).toBeUndefined();
  });

  it('say which fields a computed parameter reads', () => {
    expect(model.searchParameters.get('Patient')!.get('deceased')).toMatchObject({
      paths: undefined,
      fields: ['deceasedBoolean', 'deceasedDateTime'],
    });
  });
});

it('the Patient compartment has as many types as each specification lists', () => {
  expect((['STU3', 'R4', 'R4B', 'R5'] as const).map((each) => loadModel(each).compartment.size)).toEqual([
    64, 66, 66, 73,
  ]);
});

it('a CodeableReference is searched by its reference or by its concept', () => {
  const parameters = loadModel('R5').searchParameters.get('MedicationRequest')!;
  expect(parameters.get('medication')!.paths).toEqual([{ path: ['medication', 'reference'], type: 'Reference' }]);
  expect(parameters.get('code')!.paths).toEqual([{ path: ['medication', 'concept'], type: 'CodeableConcept' }]);
});

it('releases map to their version, and previews of unreleased ones to none', () => {
  const releases = ['1.0.2', '3.0.1', '4.0.1', '4.0', '4.3.0', '5.0.0', '1.4.0', '4.01', '6.0.0-ballot2', ''];
  expect(releases.map(versionOf)).toEqual(['DSTU2', 'STU3', 'R4', 'R4', 'R4B', 'R5', ...Array(4).fill(undefined)]);
});

it('the types of every version are known without loading it', () => {
  expect(FHIR_VERSIONS.flatMap((each) => [...loadModel(each).resourceTypes]).every(isTypeOfAnyVersion)).toBe(true);
  expect(isTypeOfAnyVersion('Resource')).toBe(false);
});
