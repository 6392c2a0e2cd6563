import { createClient, type RedisClientType } from '@keyv/redis';
import type { Logger } from 'pino';
import type { Backend, Connection } from './backend.ts';
import { StoreUnavailableError, UnusableStoreError } from './errors.ts';
import { requireKnownFormat, STORE_FORMAT } from './format.ts';
import { connectionTo, FORMAT_KEY } from './redis-commands.ts';

const DEADLINE_MS = 3000;

interface Link {
  client: RedisClientType;
  ready: Promise<Connection>;
}

export async function openRedis(url: string, log?: Logger): Promise<Backend> {
  const backend = new RedisBackend(url);
  try {
    await backend.use((connection) => connection.ping());
  } catch (error) {
    await backend.close();
    throw error;
  }
  if (log) for (const risk of await backend.risks()) log.warn(risk);
  return backend;
}

/**
 * Nothing is queued while Redis is away, so no command runs long after its caller was told that it failed. A broken or
 * silent connection is dropped, and the next operation makes a new one.
 */
class RedisBackend implements Backend {
  readonly #url: string;
  /** With no password in it. */
  readonly #name: string;
  #link: Link | undefined;
  #closed = false;

  constructor(url: string) {
    this.#url = url;
    this.#name = `Redis at ${new URL(url).host}`;
  }

  async use<T>(operation: (connection: Connection) => Promise<T>): Promise<T> {
    if (this.#closed) throw new StoreUnavailableError('The store is closed.');
    if (!this.#link?.client.isOpen) this.#link = this.#connect();
    const link = this.#link;
    let timer: NodeJS.Timeout | undefined;
    const deadline = new Promise<never>((_, reject) => {
      const late = (): void => reject(new StoreUnavailableError(`${this.#name} gave no answer in ${DEADLINE_MS} ms.`));
      // One more turn of the event loop reads an answer that arrived while this process was busy.
      timer = setTimeout(() => setImmediate(late), DEADLINE_MS);
    });
    try {
      return await Promise.race([link.ready.then(operation), deadline]);
    } catch (error) {
      const { message, code } = error as NodeJS.ErrnoException;
      // READONLY follows a failover: this connection leads to what is now a replica.
      if (error instanceof StoreUnavailableError || message.includes('READONLY')) drop(link.client);
      if (error instanceof StoreUnavailableError || error instanceof UnusableStoreError) throw error;
      if (error instanceof SyntaxError) throw error;
      if (/^(WRONGPASS|NOAUTH|ERR AUTH|ERR DB index)/.test(message)) {
        throw new UnusableStoreError(`${this.#name} refuses the user, password or database number in \`store\`.`);
      }
      throw new StoreUnavailableError(`${this.#name} is unavailable: ${message || code}`);
    } finally {
      clearTimeout(timer);
    }
  }

  /** Settings under which Redis can forget that a code was used or a token revoked. */
  async risks(): Promise<string[]> {
    // Managed services may forbid INFO, which is no reason not to start.
    const info = (await this.use(async () => this.#link?.client.info()).catch(() => undefined)) ?? '';
    const risks: string[] = [];
    if (/^aof_enabled:0/m.test(info)) risks.push(`${this.#name} loses recent state if it crashes: set appendonly yes`);
    if (/^maxmemory:[1-9]/m.test(info) && !/^maxmemory_policy:noeviction/m.test(info)) {
      risks.push(`${this.#name} evicts keys when it is full: set maxmemory-policy noeviction`);
    }
    return risks;
  }

  close(): Promise<void> {
    this.#closed = true;
    if (this.#link) drop(this.#link.client);
    return Promise.resolve();
  }

  #connect(): Link {
    const client: RedisClientType = createClient({
      url: this.#url,
      disableOfflineQueue: true,
      socket: { reconnectStrategy: false, connectTimeout: DEADLINE_MS },
    });
    // Each failure also rejects the commands it affects, and is reported there.
    client.on('error', () => undefined);
    const open = async (): Promise<Connection> => {
      try {
        await client.connect();
        const format = await client.get(FORMAT_KEY);
        if (format === null) await client.set(FORMAT_KEY, STORE_FORMAT, { condition: 'NX' });
        requireKnownFormat(format ?? (await client.get(FORMAT_KEY)), `The store in ${this.#name}`);
        return connectionTo(client);
      } catch (error) {
        drop(client);
        throw error;
      }
    };
    return { client, ready: open() };
  }
}

function drop(client: RedisClientType): void {
  if (client.isOpen) client.destroy();
}
