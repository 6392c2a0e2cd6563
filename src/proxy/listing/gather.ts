import type { ListingPlan, Source } from '../../access/plan.ts';
import type { Parameter } from '../../fhir/query.ts';
import { upstreamFault } from '../../fhir/refusal.ts';
import type { Exchange } from '../exchange.ts';
import { fetchPage, type Page } from './fetch-page.ts';
import type { Position } from './page-links.ts';

/** The page size of a search over several types, when the app names none. */
const USUAL_COUNT = 20;

/** What goes into one answer to the app. */
export interface Gathered {
  pages: Page[];
  total: number | undefined;
  next: Position | undefined;
  previous: Position | undefined;
}

/** Fetches until there is something to show, passing over pages that filtering emptied and types that hold nothing. */
export async function gather(
  exchange: Exchange,
  { sources, count }: Pick<ListingPlan, 'sources' | 'count'>,
  start: Position,
  fresh: boolean,
): Promise<Gathered> {
  const { gateway, trail } = exchange;
  const { limits } = gateway;
  const wanted = count ?? (sources.length > 1 ? USUAL_COUNT : undefined);
  const size = wanted === undefined ? undefined : Math.min(wanted, limits.count);
  const paging: Parameter[] = size === undefined ? [] : [['_count', String(size)]];

  const pages: Page[] = [];
  let position: Position | undefined = start;
  let shown = 0;
  for (let skipped = 0; position && skipped <= limits.skippedPages;) {
    const { returned } = trail;
    const page = await fetchPage(exchange, sources[position.source]!, position.target ?? paging, fresh);
    const matches = page.matches + (page.source.exact ? page.deletions.length : 0);
    // A further type joins this page only if it fits. Otherwise it opens the next.
    if (shown > 0 && shown + matches > (size ?? 0)) {
      trail.returned = returned;
      break;
    }
    pages.push(page);
    shown += matches;
    const following: number = position.source + 1;
    if (page.next === undefined) position = following < sources.length ? { source: following } : undefined;
    else {
      position = { source: position.source, target: page.next };
      if (shown > 0) break;
      skipped++;
    }
  }

  const [first] = pages;
  const alone =
    sources.length === 1 && first?.source.exact === true && pages.every((page) => page.withheldMatches === 0);
  const allHere = start.source === 0 && start.target === undefined && position === undefined;
  return {
    pages,
    total: alone
      ? await trustedTotal(exchange, first, allHere)
      : allHere && isFromTheStart(sources)
        ? shown
        : undefined,
    next: position,
    previous: alone && first.previous !== undefined ? { source: 0, target: first.previous } : undefined,
  };
}

/** When one answer holds every match, the gateway can count them itself. */
function isFromTheStart(sources: readonly Source[]): boolean {
  return sources.every(({ kind, exact }) => kind === 'search' && exact);
}

async function trustedTotal(exchange: Exchange, page: Page, allHere: boolean): Promise<number | undefined> {
  const { total, matches, source } = page;
  if (total === undefined || total === 0 || (allHere && total === matches)) return total;
  return (await exchange.gateway.honoured.all(source)) ? total : undefined;
}

export async function countMatches(exchange: Exchange, sources: readonly Source[], fresh: boolean): Promise<number> {
  let sum = 0;
  for (const source of sources) {
    const page = await fetchPage(exchange, source, [['_summary', 'count']], fresh);
    const total = page.withheldMatches > 0 ? undefined : await trustedTotal(exchange, page, false);
    if (total === undefined)
      throw upstreamFault(`it gave no count of ${source.type}, or one that ignores the narrowing`);
    sum += total;
  }
  return sum;
}
