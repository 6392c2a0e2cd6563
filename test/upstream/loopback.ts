import { createServer, type RequestListener } from 'node:http';
import { createServer as createTlsServer, type ServerOptions } from 'node:https';
import type { AddressInfo, Socket } from 'node:net';
import { onTestFinished } from 'vitest';
import { limitsSchema, type Limits } from '../../src/config/limits.ts';
import { upstreamSchema } from '../../src/config/upstream-schema.ts';
import { createUpstream } from '../../src/upstream/client.ts';
import type { Upstream, UpstreamRequest } from '../../src/upstream/upstream.ts';

export interface Loopback {
  /** Ends in `/fhir`. */
  url: string;
  sockets: Set<Socket>;
  /** Stops listening and drops every connection. */
  close(): Promise<void>;
  /** Listens again on the same port. */
  reopen(): Promise<void>;
}

export async function listen(handler: RequestListener, tls?: ServerOptions): Promise<Loopback> {
  const server = tls ? createTlsServer(tls, handler) : createServer(handler);
  const sockets = new Set<Socket>();
  server.on('connection', (socket: Socket) => sockets.add(socket.on('close', () => sockets.delete(socket))));
  const open = (port: number) =>
    new Promise<void>((resolve, reject) => server.once('error', reject).listen(port, '127.0.0.1', resolve));
  await open(0);
  const { port } = server.address() as AddressInfo;
  return {
    url: `${tls ? 'https' : 'http'}://127.0.0.1:${port}/fhir`,
    sockets,
    reopen: () => open(port),
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        for (const socket of sockets) socket.destroy();
      }),
  };
}

/** A server that lasts as long as the current test. */
export async function serve(handler: RequestListener, tls?: ServerOptions): Promise<Loopback> {
  const server = await listen(handler, tls);
  onTestFinished(server.close);
  return server;
}

/** A client that lasts as long as the current test. */
export function clientFor(settings: object, limits: Partial<Limits> = {}): Upstream {
  const upstream = createUpstream(upstreamSchema.parse(settings), limitsSchema.parse(limits));
  onTestFinished(() => upstream.close());
  return upstream;
}

export const get = (target = '/Patient/1'): UpstreamRequest => ({ method: 'GET', target, headers: {} });
