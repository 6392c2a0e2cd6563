import { once } from 'node:events';
import type { Server } from 'node:http';
import type { AddressInfo } from 'node:net';

/** Listens on loopback, on the preferred port if it is free and on any other if not. Resolves to the port. */
export async function listen(server: Server, preferredPort = 0): Promise<number> {
  try {
    await once(server.listen(preferredPort, '127.0.0.1'), 'listening');
  } catch (error) {
    if (preferredPort === 0) throw error;
    return listen(server);
  }
  return (server.address() as AddressInfo).port;
}

export async function stop(server: Server): Promise<void> {
  const closed = new Promise((resolve) => server.close(resolve));
  server.closeAllConnections();
  await closed;
}
