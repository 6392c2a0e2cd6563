import { once } from 'node:events';
import { createServer, type AddressInfo } from 'node:net';

/** A loopback port that was free a moment ago. Prefer port 0, unless the port must be known first or used twice. */
export async function freePort(): Promise<number> {
  // Below the range that the kernel hands to port 0 and to outgoing connections, so that neither takes it meanwhile.
  for (let attempt = 0; attempt < 50; attempt++) {
    const server = createServer().listen(20_000 + Math.floor(Math.random() * 12_000), '127.0.0.1');
    try {
      await once(server, 'listening');
    } catch {
      continue;
    }
    const { port } = server.address() as AddressInfo;
    await once(server.close(), 'close');
    return port;
  }
  throw new Error('No free port was found.');
}
