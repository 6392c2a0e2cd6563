import { once } from 'node:events';
import { createServer, type RequestListener, type Server, type ServerOptions } from 'node:http';
import { createServer as createTlsServer, Server as TlsServer } from 'node:https';
import type { AddressInfo, Socket } from 'node:net';
import type { Config } from '../config/schema.ts';
import { readTlsFiles } from '../config/tls-files.ts';
import { answerClientError, HEADER_BYTES } from './client-errors.ts';

// Longer than the 60 s for which load balancers keep an idle connection, so that they never reuse one that is closing.
const KEEP_ALIVE_MS = 72_000;
const HEADERS_TIMEOUT_MS = 60_000;

export class ListenError extends Error {
  override readonly name = 'ListenError';
}

/** The public port. */
export interface Listener {
  server: Server;
  port: number;
  renewCertificate(tls: NonNullable<Config['tls']>): void;
  /** Accepts no more connections. Those that are open stay so. */
  stopAccepting(): void;
  closeConnections(): void;
}

export async function openListener({ listen, tls, limits }: Config): Promise<Listener> {
  const requestTimeout = Math.min(Math.ceil(limits.requestTimeoutSeconds * 1000), 2 ** 31 - 1);
  const options: ServerOptions = {
    maxHeaderSize: limits.urlLength + HEADER_BYTES,
    requestTimeout,
    headersTimeout: Math.min(requestTimeout, HEADERS_TIMEOUT_MS),
    connectionsCheckingInterval: Math.min(requestTimeout, 1000),
    keepAliveTimeout: KEEP_ALIVE_MS,
  };
  const server = tls
    ? createTlsServer({ ...options, ...readTlsFiles(tls), handshakeTimeout: options.headersTimeout })
    : createServer(options);
  server.on('clientError', (error, socket) => answerClientError(error, socket, limits));
  // Node's own list lacks connections that are still in their TLS handshake.
  const sockets = new Set<Socket>();
  server.on('connection', (socket: Socket) => sockets.add(socket.once('close', () => sockets.delete(socket))));

  return {
    server,
    port: await bind(server, listen, 'listen'),
    renewCertificate(files) {
      if (server instanceof TlsServer) server.setSecureContext(readTlsFiles(files));
    },
    stopAccepting: () => void server.close(),
    closeConnections: () => sockets.forEach((socket) => socket.destroy()),
  };
}

/** A plain HTTP port, such as the one for metrics. */
export async function openPrivatePort(
  address: Config['listen'],
  key: string,
  answer: RequestListener,
): Promise<{ port: number; close(): void }> {
  const server = createServer(answer);
  return { port: await bind(server, address, key), close: () => server.close().closeAllConnections() };
}

async function bind(server: Server, { host, port }: Config['listen'], key: string): Promise<number> {
  try {
    await once(server.listen({ host, port, backlog: 4096 }), 'listening');
    return (server.address() as AddressInfo).port;
  } catch (error) {
    const { code = '' } = error as NodeJS.ErrnoException;
    const elsewhere = `this machine has no such address. Change ${key}.host`;
    const reasons: Record<string, string> = {
      EADDRINUSE: `the port is in use. Stop what holds it, or change ${key}.port`,
      EACCES: `this user may not use that port. Set ${key}.port to 1024 or more`,
      EADDRNOTAVAIL: elsewhere,
      ENOTFOUND: elsewhere,
      EAI_AGAIN: elsewhere,
    };
    throw new ListenError(`Cannot listen on ${host} port ${port}: ${reasons[code] ?? code}.`);
  }
}
