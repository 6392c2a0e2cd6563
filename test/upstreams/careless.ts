import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';

export interface CarelessOptions {
  /** Stands in for the dropped parameters. On a server that many tests share, it keeps answers to one test's data. */
  within?: Record<string, string>;
}

/** These choose the page and what comes with it. They do not choose the matches. */
const RESULT_PARAMETER =
  /^_(getpages|getpagesoffset|pageId|bundletype|offset|cursor|count|format|pretty|type|(rev)?include)$/;
const SEARCH_PATH = /^\/([A-Z][A-Za-z]+)?\/?(_search)?$/;
const HOP_HEADERS = ['host', 'connection', 'keep-alive', 'content-length', 'content-encoding', 'transfer-encoding'];

/**
 * A front for any FHIR server that silently ignores every search parameter, in URLs, forms and Bundle entries alike,
 * as a lenient server does with a parameter it lacks. Paging and everything else still work.
 */
export async function startCarelessServer(
  upstream: string,
  { within = {} }: CarelessOptions = {},
): Promise<{ url: string; close(): Promise<void> }> {
  const server = createServer((request, response) => {
    relay(request, response).catch((error: Error) => response.destroy(error));
  });
  await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve));
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/fhir`;

  function withoutCriteria(target: string, form = ''): string {
    const [path = '', query = ''] = target.split(/\?(.*)/);
    if (!SEARCH_PATH.test(path || '/')) return target;
    const kept = [...new URLSearchParams(`${query}&${form}`)].filter(([name]) => RESULT_PARAMETER.test(name));
    const isCursor = kept.some(([name]) => name === '_getpages');
    const parameters = new URLSearchParams(isCursor ? kept : [...kept, ...Object.entries(within)]).toString();
    return path.replace(/\/_search$/, '') + (parameters && `?${parameters}`);
  }

  function withoutEntryCriteria(body: Buffer): string {
    const bundle = JSON.parse(body.toString());
    for (const { request } of bundle.entry ?? []) {
      if (request?.method === 'GET') request.url = withoutCriteria(`/${request.url}`).slice(1);
    }
    return JSON.stringify(bundle);
  }

  async function relay(request: IncomingMessage, response: ServerResponse): Promise<void> {
    let target = request.url!.slice('/fhir'.length);
    let method = request.method!;
    let body: Buffer | string = await buffer(request);
    const headers = new Headers(request.headers as Record<string, string>);
    for (const name of [...HOP_HEADERS, 'accept-encoding']) headers.delete(name);
    if (method === 'POST' && /\/_search(\?|$)/.test(target)) {
      [method, target, body] = ['GET', withoutCriteria(target, body.toString()), ''];
      headers.delete('content-type');
    } else if (method === 'POST' && /^\/?(\?|$)/.test(target)) body = withoutEntryCriteria(body);
    else if (method === 'GET') target = withoutCriteria(target);

    const answer = await fetch(upstream + target, { method, headers, body: body.length > 0 ? body : undefined });
    for (const [name, value] of answer.headers) {
      if (!HOP_HEADERS.includes(name)) response.setHeader(name, value.replaceAll(upstream, url));
    }
    // Latin-1 maps each byte to one character, so binary content comes through unharmed.
    const content = Buffer.from(await answer.arrayBuffer()).toString('latin1');
    response.statusCode = answer.status;
    response.end(Buffer.from(content.replaceAll(upstream, url), 'latin1'));
  }

  return {
    url,
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        server.closeAllConnections();
      }),
  };
}
