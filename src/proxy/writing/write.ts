import type { WritePlan } from '../../access/plan.ts';
import { stringifyExact } from '../../fhir/json-text/exact.ts';
import { wrapUpload } from '../binary/upload.ts';
import type { Exchange, Reply } from '../exchange.ts';
import { auditUnavailable } from '../failure.ts';
import { forward, resourceIn } from '../forward.ts';
import { upstreamRefusal } from '../upstream-errors.ts';
import { locate } from './locate.ts';
import { outdate } from './outdate.ts';
import { prepare } from './prepare.ts';
import { ALONE } from './references.ts';
import { preferenceOf, reportChange, reportNoChange } from './report.ts';

export async function write(exchange: Exchange, plan: WritePlan): Promise<Reply> {
  const { gateway, access, request, trail } = exchange;
  const located = await locate(exchange, plan);
  const change = await prepare(exchange, located, ALONE);
  if (change.method === undefined) return reportNoChange(exchange, change);
  if (!gateway.audit.writable) throw auditUnavailable();

  const { method, type, id, resource, ifMatch, ifNoneExist } = change;
  const wantsBody = preferenceOf(request) === 'representation' && type !== 'Binary';
  const headers: Record<string, string> = { prefer: `return=${wantsBody ? 'representation' : 'minimal'}` };
  if (ifMatch !== undefined) headers['if-match'] = ifMatch;
  if (ifNoneExist !== undefined) headers['if-none-exist'] = ifNoneExist;
  const body = resource && (located.raw ? wrapUpload(exchange, resource) : stringifyExact(resource));
  const target = id === undefined ? `/${type}` : `/${type}/${id}`;
  trail.writeSent = true;
  const answer = await forward(gateway, method, target, headers, body).finally(() => outdate(gateway, change));
  if (answer.status < 200 || answer.status > 299) throw await upstreamRefusal(gateway, answer, access.seesEverything);

  const { status, headers: said } = answer;
  const found = method === 'DELETE' || answer.body.length === 0 ? undefined : await resourceIn(gateway, answer.body);
  return reportChange(exchange, change, {
    status,
    location: said.location ?? said['content-location'],
    headers: said,
    found,
  });
}
