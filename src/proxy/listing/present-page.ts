import { setImmediate as otherWork } from 'node:timers/promises';
import type { JsonNode } from '../../fhir/json-text/document.ts';
import { isObject, valuesAt } from '../../fhir/json.ts';
import { parseReference } from '../../fhir/reference.ts';
import { operationOutcome } from '../../fhir/refusal.ts';
import type { Exchange } from '../exchange.ts';
import type { Found } from '../found.ts';
import { present, type View } from '../present.ts';
import { publicOutcome } from '../upstream-errors.ts';
import { stampOf, versionIn } from '../versions.ts';
import { ENTRIES_AT_ONCE, type Listed } from './check-page.ts';
import type { Page } from './fetch-page.ts';
import type { Section } from './gather.ts';

/** The entries of a section as JSON text, in comma-joined runs. Each is rebuilt around its resource, from known fields. */
export async function presentEntries(exchange: Exchange, section: Section, view: View): Promise<string[]> {
  const { page } = section;
  const { kind } = page.source;
  const isHistory = kind === 'history' || kind === 'instance-history';
  const items = page.deletions.length > 0 ? withDeletions(section) : section.listed;
  const runs: string[] = [];
  for (let from = 0; from < items.length; from += ENTRIES_AT_ONCE) {
    if (from > 0) await otherWork();
    let run = '';
    for (const item of items.slice(from, from + ENTRIES_AT_ONCE)) {
      const text =
        typeof item === 'number'
          ? deletionEntry(exchange, page, item)
          : resourceEntry(exchange, page, item, isHistory, view);
      run += run === '' ? text : `,${text}`;
    }
    runs.push(run);
  }
  return [...runs, ...page.outcomes.map((outcome) => outcomeEntry(exchange, page, outcome))];
}

function withDeletions({ listed, page: { deletions } }: Section): (Listed | JsonNode)[] {
  const place = (item: Listed | JsonNode): number => (typeof item === 'number' ? item : (item.entry ?? 0));
  return [...listed, ...deletions].sort((first, second) => place(first) - place(second));
}

function resourceEntry(exchange: Exchange, page: Page, listed: Listed, isHistory: boolean, view: View): string {
  const { found, entry } = listed;
  const isMatch = listed.isMatch || (page.source.kind === 'everything' && entry !== undefined);
  const fullUrl = found.id === undefined ? '' : `"fullUrl":"${exchange.gateway.fhirBase}/${found.type}/${found.id}",`;
  const head = `{${fullUrl}"resource":${present(exchange, listed, isMatch ? view : undefined)},`;
  if (!isHistory) return head + (isMatch ? '"search":{"mode":"match"}}' : '"search":{"mode":"include"}}');

  const { document } = found;
  const created = document.string(document.member(document.member(entry, 'request'), 'method')) === 'POST';
  const { versionId } = stampOf(found);
  const request = { method: created ? 'POST' : 'PUT', url: created ? found.type : found.key };
  const response = { status: created ? '201 Created' : '200 OK', etag: versionId && `W/"${versionId}"` };
  return head + JSON.stringify({ request, response }).slice(1);
}

function deletionEntry({ access, gateway }: Exchange, { bundle }: Page, entry: JsonNode): string {
  const value = bundle.document.value(entry);
  const [key] = [...valuesAt(value, ['request', 'url']), ...valuesAt(value, ['fullUrl'])].flatMap(
    (url) => parseReference(String(url), access.dialect.bases) ?? [],
  );
  const url = key && `${key.type}/${key.id}`;
  const versionId = versionIn(valuesAt(value, ['response', 'etag']).map(String)[0]);
  return JSON.stringify({
    fullUrl: url && `${gateway.fhirBase}/${url}`,
    request: { method: 'DELETE', url },
    response: { status: '204 No Content', etag: versionId && `W/"${versionId}"` },
  });
}

const SEVERITIES = ['fatal', 'error', 'warning', 'information'];

function outcomeEntry({ access, gateway }: Exchange, { source }: Page, found: Found): string {
  const outcome = found.whole();
  const said = valuesAt(outcome, ['issue']).filter(isObject);
  const severity = SEVERITIES.find((each) => said.some((issue) => issue.severity === each)) ?? 'warning';
  const relay =
    source.includes.length === 0 && source.type !== undefined ? access.seesAll(source.type) : access.seesEverything;
  const resource = relay
    ? publicOutcome(gateway, outcome)
    : operationOutcome(severity, 'processing', 'The FHIR server remarked on this search, which may be incomplete.');
  return JSON.stringify({ resource, search: { mode: 'outcome' } });
}
