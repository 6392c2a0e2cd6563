import { stringifyExact } from '../../fhir/json-text/exact.ts';
import { valuesAt, type JsonObject } from '../../fhir/json.ts';
import { upstreamFault } from '../../fhir/refusal.ts';
import { recordExchange } from '../audit.ts';
import type { Exchange, Reply } from '../exchange.ts';
import { asRefusal, auditUnavailable } from '../failure.ts';
import { bundleIn, entriesOf, forward } from '../forward.ts';
import { Found } from '../found.ts';
import { mapInTurns } from '../in-turns.ts';
import type { Steps } from '../pipeline.ts';
import { upstreamRefusal } from '../upstream-errors.ts';
import { locate } from '../writing/locate.ts';
import { outdate } from '../writing/outdate.ts';
import { prepare, type Change } from '../writing/prepare.ts';
import { preferenceOf, reportChange, reportNoChange, type Result } from '../writing/report.ts';
import { aliasOf, resolveAliases } from './aliases.ts';

/** Checks every entry, then sends the writes as one transaction. Returns their replies, by the entry's position. */
export async function transact(
  outer: Exchange,
  exchanges: readonly Exchange[],
  entries: readonly JsonObject[],
  steps: Steps,
): Promise<(Reply | undefined)[]> {
  /** One refused entry is audited as itself, and refuses the whole. */
  const orRefuseAll = <T>(exchange: Exchange, work: Promise<T>): Promise<T> =>
    work.catch(async (error: unknown) => {
      const refusal = asRefusal(error);
      await steps.conclude(exchange, () => Promise.reject(refusal));
      throw refusal.at(`Entry ${exchange.entry}`);
    });

  const planned = await mapInTurns(exchanges, (each) => orRefuseAll(each, steps.plan(each)));
  const writePlans = planned.flatMap(({ plan }, index) => (plan.kind === 'write' ? [{ plan, index }] : []));
  const writes = await mapInTurns(writePlans, async ({ plan, index }) => {
    const exchange = exchanges[index]!;
    return {
      index,
      exchange,
      fullUrl: entries[index]?.fullUrl,
      located: await orRefuseAll(exchange, locate(exchange, plan)),
    };
  });
  const around = resolveAliases(outer.gateway, writes);
  const prepared = await mapInTurns(writes, async (write) => {
    return { ...write, change: await orRefuseAll(write.exchange, prepare(write.exchange, write.located, around)) };
  });

  const toSend = prepared.flatMap((write) => {
    const { change, index, exchange } = write;
    if (change.method === undefined) return [];
    return [{ index, exchange, change, entry: upstreamEntry(change, aliasOf(write)) }];
  });
  const results = await send(outer, toSend)
    .finally(() => toSend.forEach(({ change }) => outdate(outer.gateway, change)))
    .catch(async (error: unknown) => {
      // The writes may have been committed all the same, and an auditor looks for them by patient.
      const refusal = asRefusal(error);
      await Promise.all(toSend.map(({ exchange }) => recordExchange(exchange, refusal.status, refusal)));
      throw refusal;
    });
  const resultAt = new Map(toSend.map(({ index }, position) => [index, results[position]!]));
  const replies: (Reply | undefined)[] = [];
  const report = async ({ index, exchange, change }: (typeof prepared)[number]): Promise<void> => {
    replies[index] = await steps.conclude(exchange, () =>
      change.method === undefined
        ? reportNoChange(exchange, change)
        : reportChange(exchange, change, resultAt.get(index)!),
    );
  };
  await Promise.all(prepared.map(report));
  return replies;
}

function upstreamEntry(
  { method, type, id, resource, ifMatch, ifNoneExist }: Change,
  alias: string | undefined,
): JsonObject {
  const url = id === undefined ? type : `${type}/${id}`;
  return { fullUrl: method === 'POST' ? alias : undefined, resource, request: { method, url, ifMatch, ifNoneExist } };
}

async function send(outer: Exchange, writes: readonly { exchange: Exchange; entry: JsonObject }[]): Promise<Result[]> {
  const { gateway, access, request } = outer;
  if (writes.length === 0) return [];
  if (!gateway.audit.writable) throw auditUnavailable();
  const entry = writes.map((write) => write.entry);
  const prefer = `return=${preferenceOf(request, 'minimal') === 'representation' ? 'representation' : 'minimal'}`;
  const body = stringifyExact({ resourceType: 'Bundle', type: 'transaction', entry });
  for (const { trail } of [outer, ...writes.map(({ exchange }) => exchange)]) trail.writeSent = true;
  const answer = await forward(gateway, 'POST', '', { prefer }, body);
  if (answer.status !== 200) throw await upstreamRefusal(gateway, answer, access.seesEverything);

  const bundle = await bundleIn(gateway, answer);
  const { document } = bundle;
  const results = entriesOf(bundle).map((each): Result => {
    const response = document.value(document.member(each, 'response'));
    const said = (name: string): string | undefined => valuesAt(response, [name]).map(String)[0];
    const resource = document.member(each, 'resource');
    return {
      status: Number.parseInt(said('status') ?? ''),
      location: said('location'),
      headers: { etag: said('etag'), 'last-modified': said('lastModified') },
      found: resource === undefined ? undefined : new Found(document, resource),
    };
  });
  if (results.length !== entry.length || !results.every(({ status }) => status >= 200 && status <= 299)) {
    throw upstreamFault('its answer to a transaction does not report success for each entry');
  }
  return results;
}
