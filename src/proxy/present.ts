import { redact, rulesHiding } from '../access/redact.ts';
import { referencesIn } from '../fhir/elements.ts';
import { stringifyExact } from '../fhir/json-text/exact.ts';
import { afterBase } from '../fhir/reference.ts';
import { applySubset, type Subset } from '../fhir/subset.ts';
import { sealAttachments } from './binary/attachment-links.ts';
import type { Checked } from './check.ts';
import type { Exchange } from './exchange.ts';
import type { ProxyServices } from './services.ts';

export interface View {
  subset?: Subset;
  /** The resource as it is now, when an older version is being shown. */
  current?: Checked;
}

/** The text of an allowed resource as the app gets it. Unless something in it must change, that is the upstream's own. */
export function present(exchange: Exchange, { found, records }: Checked, view?: View): string {
  const subset = view?.subset;
  const { access, gateway } = exchange;
  const { text, type } = found;
  const mayHide =
    access.hidesAnything && (access.hides(type).length > 0 || found.has('contained') || access.guardsInside(type));
  if (!mayHide && subset === undefined && !telltales(gateway).test(text)) return text;

  const resource = found.whole();
  const also = view?.current && rulesHiding(access, view.current.found.whole(), view.current.records);
  let changed = redact(access, resource, records, also).length > 0;
  if (subset !== undefined) applySubset(access.model, resource, subset);
  for (const holder of referencesIn(resource)) {
    const rest = afterBase(holder.reference, access.dialect.bases);
    if (rest !== undefined) holder.reference = gateway.fhirBase + rest;
    changed ||= rest !== undefined;
  }
  changed = sealAttachments(exchange, resource) || changed;
  return changed || subset !== undefined ? stringifyExact(resource) : text;
}

const patterns = new WeakMap<ProxyServices, RegExp>();

/** Matches any text that may hold a URL to rewrite. It avoids slashes, which JSON may escape. */
function telltales(services: ProxyServices): RegExp {
  let pattern = patterns.get(services);
  if (!pattern) {
    const hosts = services.dialect.bases.map((base) => (base.split('/')[2] ?? base).replace(/\W/g, '\\$&'));
    patterns.set(services, (pattern = new RegExp(['Binary', ...new Set(hosts)].join('|'))));
  }
  return pattern;
}
