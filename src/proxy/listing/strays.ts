import type { Access } from '../../access/access.ts';
import type { Source } from '../../access/plan.ts';
import { coversPatient } from '../../access/permit.ts';
import { redact } from '../../access/redact.ts';
import type { Include } from '../../access/search/includes.ts';
import { referencesIn } from '../../fhir/elements.ts';
import { valuesAt } from '../../fhir/json.ts';
import { parseReference } from '../../fhir/reference.ts';
import type { Listed } from './check-page.ts';

/**
 * Withholds what only a withheld resource brought along. A Medication is no secret,
 * but finding it beside an empty search for prescriptions would tell what was prescribed.
 */
export function dropStrays(access: Access, source: Source, all: readonly Listed[]): void {
  const visible = all.filter(({ verdict }) => verdict.allowed);
  const strays =
    source.kind === 'everything' ? straysOfEverything(access, source, visible) : straysOfSearch(access, source, all);
  for (const stray of strays) stray.verdict = { allowed: false };
}

function straysOfSearch(access: Access, { includes }: Source, all: readonly Listed[]): Listed[] {
  const matches = all.filter(({ isMatch }) => isMatch);
  const shown = matches.filter(({ verdict }) => verdict.allowed);
  if (includes.length > 0 && shown.length === matches.length) return [];

  const along = (listed: Listed, reverse: boolean): string[] =>
    includes.filter((include) => include.reverse === reverse).flatMap((include) => keysFrom(access, listed, include));
  const shownKeys = new Set(shown.map(({ found }) => found.key));
  const pointedAt = new Set(shown.flatMap((match) => along(match, false)));
  return all.filter(
    (each) => !each.isMatch && !pointedAt.has(each.found.key) && !along(each, true).some((key) => shownKeys.has(key)),
  );
}

function straysOfEverything(access: Access, { path }: Source, visible: readonly Listed[]): Listed[] {
  const patient = path.split('/')[2] ?? '';
  const own = visible.filter(({ patients }) => patients.members.includes(patient));
  const records = visible[0]?.records;
  const whole = (type: string): boolean => {
    const permits = [access.permit(type, 'read'), access.permit(type, 'search')];
    return !access.links(type) || permits.every((permit) => records && coversPatient(permit, patient, records));
  };
  if (!access.hidesAnything && [...access.model.resourceTypes].every(whole)) return [];
  const pointedAt = new Set(own.flatMap((each) => keysFrom(access, each, undefined)));
  return visible.filter((each) => !own.includes(each) && !pointedAt.has(each.found.key));
}

/** What a resource visibly refers to, by an include's parameter or else by anything. */
function keysFrom(access: Access, { found, records }: Listed, include: Include | undefined): string[] {
  if (include?.source !== undefined && include.source !== found.type) return [];
  const resource = found.whole();
  redact(access, resource, records);
  const holders = include?.link?.paths?.map(({ path }) => valuesAt(resource, path)) ?? resource;
  return referencesIn(holders).flatMap(({ reference }) => {
    const key = parseReference(reference, access.dialect.bases);
    return key ? [`${key.type}/${key.id}`] : [];
  });
}
