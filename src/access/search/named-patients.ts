import type { SearchParameter } from '../../fhir/model.ts';
import { splitValues, type Parameter } from '../../fhir/query.ts';
import { isId, parseReference } from '../../fhir/reference.ts';
import type { Access } from '../access.ts';
import { readSameElements } from '../ownership.ts';

export interface NamedPatients {
  parameter: Parameter;
  by: SearchParameter;
  ids: string[];
  /** Whether it names nothing else, so that every match is in one of these patients' compartments. */
  only: boolean;
}

/**
 * The patients that an app's own compartment parameters name. `subject=1` could mean a Group as well,
 * and counts as a patient only when `limited` says that the grant reaches nothing else.
 */
export function namedPatients(
  access: Access,
  type: string,
  parameters: readonly Parameter[],
  limited: boolean,
): NamedPatients[] {
  const links = access.links(type);
  if (!links) return [];
  return parameters.flatMap((parameter) => {
    const [name, value] = parameter;
    const typed = name.endsWith(':Patient');
    const by = access.model.searchParameters.get(type)?.get(typed ? name.slice(0, -':Patient'.length) : name);
    if (!by) return [];
    const isOwner = by === links.owner || (by.kind === 'reference' && readSameElements(by, links.owner));
    if (!isOwner && !links.members.includes(by)) return [];

    const onlyPatients = by.name === '_id' || by.name === 'patient' || by.targets.join() === 'Patient';
    const bareIsPatient = typed || onlyPatients || (limited && by.name === 'subject');
    const values = splitValues(value).filter((item) => item !== '');
    const ids = values.flatMap((item) => {
      if (isId(item)) return bareIsPatient ? [item] : [];
      const key = parseReference(item, access.dialect.bases);
      return key?.type === 'Patient' ? [key.id] : [];
    });
    return ids.length === 0 ? [] : [{ parameter, by, ids, only: ids.length === values.length }];
  });
}
