import { redact, rulesHiding } from '../access/redact.ts';
import { referencesIn } from '../fhir/elements.ts';
import { stringifyExact } from '../fhir/json-text/exact.ts';
import { afterBase } from '../fhir/reference.ts';
import { applySubset, type Subset } from '../fhir/subset.ts';
import { sealAttachments } from './binary/attachment-links.ts';
import type { Checked } from './check.ts';
import type { Exchange } from './exchange.ts';
import type { Part } from './parts.ts';

export interface View {
  subset?: Subset;
  /** The resource as it is now, when an older version is being shown. */
  current?: Checked;
}

/** The text of an allowed resource as the app gets it. Unless something in it must change, that is the upstream's own. */
export function present(exchange: Exchange, { found, records }: Checked, view?: View): Part {
  const subset = view?.subset;
  const { access, gateway } = exchange;
  const { document, node, type } = found;
  const mayHide =
    access.hidesAnything && (access.hides(type).length > 0 || found.has('contained') || access.guardsInside(type));
  const { bases } = access.dialect;
  if (!mayHide && subset === undefined && !mayRewrite(document.urlsIn(node), bases)) return document.raw(node);

  const resource = found.whole();
  const also = view?.current && rulesHiding(access, view.current.found.whole(), view.current.records);
  let changed = redact(access, resource, records, also).length > 0;
  if (subset !== undefined) applySubset(access.model, resource, subset);
  for (const holder of referencesIn(resource)) {
    const rest = afterBase(holder.reference, bases);
    if (rest !== undefined) holder.reference = gateway.fhirBase + rest;
    changed ||= rest !== undefined;
  }
  changed = sealAttachments(exchange, resource) || changed;
  return changed || subset !== undefined ? stringifyExact(resource) : document.raw(node);
}

function mayRewrite(urls: readonly string[], bases: readonly string[]): boolean {
  for (const url of urls) if (url.includes('Binary/') || afterBase(url, bases) !== undefined) return true;
  return false;
}
