import { type Resource, valuesAt } from '../../fhir/json.ts';

export interface Label {
  id: string;
  title: string;
  details: string[];
}

/** Reads by path, which copes with lists where another FHIR version has one value, and with fields that policy hid. */
function texts(root: unknown, path: string): string[] {
  return valuesAt(root, path.split('.')).filter((value): value is string => typeof value === 'string' && value !== '');
}

function firstText(root: unknown, ...paths: string[]): string | undefined {
  return paths.flatMap((path) => texts(root, path))[0];
}

export function patientLabel(patient: Resource): Label {
  const id = patient.id ?? '';
  const names = valuesAt(patient, ['name']);
  const name = names.find((one) => firstText(one, 'use') === 'official') ?? names[0];
  const born = firstText(patient, 'birthDate');
  return {
    id,
    title:
      [...texts(name, 'given'), ...texts(name, 'family')].join(' ') || (firstText(name, 'text') ?? `Patient ${id}`),
    details: [born && `born ${born}`, firstText(patient, 'gender'), `ID ${id}`].filter((text) => text !== undefined),
  };
}

export function encounterLabel(encounter: Resource): Label {
  const id = encounter.id ?? '';
  const day = firstText(encounter, 'period.start', 'actualPeriod.start')?.slice(0, 10);
  return {
    id,
    title: firstText(encounter, 'type.text', 'type.coding.display', 'class.display', 'class.coding.display') ?? 'Visit',
    details: [day, firstText(encounter, 'status'), `ID ${id}`].filter((text) => text !== undefined),
  };
}
