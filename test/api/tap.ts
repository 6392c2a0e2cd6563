import { createServer, request as httpRequest, type IncomingHttpHeaders, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';

export interface Seen {
  method: string;
  /** What follows the base, decoded. */
  url: string;
  headers: IncomingHttpHeaders;
  body: string;
}

/** Answers in the server's place, or returns false to let the request through. */
export type Interceptor = (seen: Seen, response: ServerResponse) => unknown;

/** Stands between the gateway and a real server, notes what is sent, and can play a fault. */
export async function startTap(upstream: string) {
  const behind = new URL(upstream);
  const server = createServer(async (request, response) => {
    const body = await buffer(request);
    const { method = '', headers } = request;
    const seen = {
      method,
      url: decodeURIComponent(request.url!.slice('/fhir'.length)),
      headers,
      body: body.toString(),
    };
    tap.seen.push(seen);
    if (tap.intercept && (await tap.intercept(seen, response)) !== false) return;
    // The Host header goes on unchanged, so the server writes the tap's address into its links.
    httpRequest({ host: behind.hostname, port: behind.port, path: request.url, method, headers }, (answer) => {
      answer.pipe(response.writeHead(answer.statusCode!, answer.headers));
    })
      .on('error', () => response.destroy())
      .end(body);
  });
  await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve));
  const tap = {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/fhir`,
    seen: [] as Seen[],
    intercept: undefined as Interceptor | undefined,
    writes: () => tap.seen.filter(({ method, url }) => method !== 'GET' && !url.endsWith('/_search')),
    close() {
      server.closeAllConnections();
      server.close();
    },
  };
  return tap;
}

export function answerJson(response: ServerResponse, value: unknown, status = 200): void {
  response.writeHead(status, { 'content-type': 'application/fhir+json' });
  response.end(typeof value === 'string' ? value : JSON.stringify(value));
}
