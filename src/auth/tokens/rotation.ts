import { randomUUID } from 'node:crypto';
import type { ServerResponse } from 'node:http';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { OAuthError, overLimit } from '../http/oauth-error.ts';
import type { Exchange } from '../oidc/engine.ts';
import type { AuthContext } from '../services.ts';
import { spentKey, tokenKey } from './token-records.ts';

const THIS_PROCESS = randomUUID();
/** After this long, a request that has reported no outcome is taken to have died with its replica. */
const LONGEST_REQUEST_MS = 10_000;
const POLL_MS = 50;
const HOUR_SECONDS = 3600;

/** A request that spent a refresh token, and whose answer is not known to have been sent. */
interface Attempt {
  id: string;
  process: string;
  startedAt: number;
}

/** What a spent token's key holds. `true` is final: the answer was sent. */
type Mark = true | Attempt | { cancelledWith: string };

/** The store keys of the tokens in an attempt's answer. Empty if a retry came before there were any. */
interface Successors {
  spent?: string;
  access?: string;
}

export interface Redemption extends Exchange {
  rotation?: Rotation;
}

const successorsKey = (id: string): string => `rotation:${id}`;
const lostKey = (id: string): string => `rotation-lost:${id}`;
const retriedKey = (id: string): string => `rotation-retried:${id}`;

const busy = (): OAuthError =>
  new OAuthError('temporarily_unavailable', 'Another request is using this refresh token.', { status: 503 });

/**
 * One request's use of a refresh token. A spent token that comes back is a sign of theft, unless the answer to its first
 * use never left: then the client has nothing newer, and may try again.
 */
export class Rotation {
  readonly #context: AuthContext;
  readonly #id = randomUUID();
  #spent: { key: string; ttlMs: number } | undefined;

  constructor(context: AuthContext) {
    this.#context = context;
  }

  /** False when the token is being reused. While another request holds it, this waits to see how that one ends. */
  async spend(token: string, grantId: string, ttlMs: number): Promise<boolean> {
    const { store, limits } = this.#context;
    const key = spentKey(token);
    const count = await store.increment(`refreshes:${grantId}`, HOUR_SECONDS * 1000);
    const withinLimit = count <= limits.refreshesPerGrantPerHour;
    if (withinLimit && (await store.claim(key, ttlMs, this.#attempt()))) {
      this.#spent = { key, ttlMs };
      return true;
    }

    for (let waited = 0; waited < 2 * LONGEST_REQUEST_MS; waited += POLL_MS) {
      const mark = await store.get<Mark>(key);
      // Before the limit, or a thief could keep the grant alive by using the limit up.
      if (mark === true || (mark && 'cancelledWith' in mark)) return false;
      if (!withinLimit) throw overLimit('This grant was refreshed too often', 'refreshesPerGrantPerHour', HOUR_SECONDS);
      if (mark && (await this.#isOver(mark)) && (await store.claim(retriedKey(mark.id), LONGEST_REQUEST_MS, true))) {
        return this.#takeOver(key, mark, ttlMs);
      }
      await sleep(POLL_MS);
    }
    throw busy();
  }

  /** Notes the new tokens, so that a retry can cancel them. Throws if a retry has given this request up for dead. */
  async commit(refreshToken: string, accessToken: string): Promise<void> {
    const successors: Successors = { spent: spentKey(refreshToken), access: tokenKey('access', accessToken) };
    if (!(await this.#context.store.claim(successorsKey(this.#id), this.#spent?.ttlMs, successors))) throw busy();
  }

  /** Records, once it is known, whether the answer that is about to be written was sent. */
  async watch(response: ServerResponse): Promise<void> {
    // A closed connection shows only when the event loop next polls, and SQLite never makes it.
    await nextTurn();
    await nextTurn();
    if (response.destroyed) return this.abandon();
    const lost = (): void => void this.abandon();
    response.once('close', lost).once('finish', () => {
      response.off('close', lost);
      this.#delivered().catch((err: unknown) =>
        this.#context.log.warn({ err }, 'A refresh was not marked as answered'),
      );
    });
  }

  /** Nothing was handed out. If the store cannot be told, a retry finds that out by the time that has passed. */
  async abandon(): Promise<void> {
    if (this.#spent) await this.#context.store.set(lostKey(this.#id), true, HOUR_SECONDS * 1000).catch(() => undefined);
  }

  #attempt(): Attempt {
    return { id: this.#id, process: THIS_PROCESS, startedAt: Date.now() };
  }

  async #delivered(): Promise<void> {
    if (!this.#spent) return;
    await this.#context.store.set(this.#spent.key, true, this.#spent.ttlMs);
    await this.#context.store.delete(successorsKey(this.#id));
  }

  async #isOver({ id, process, startedAt }: Attempt): Promise<boolean> {
    const { store, replicated } = this.#context;
    if (!replicated && process !== THIS_PROCESS) return true;
    return Date.now() - startedAt >= LONGEST_REQUEST_MS || (await store.get(lostKey(id))) !== undefined;
  }

  async #takeOver(key: string, { id }: Attempt, ttlMs: number): Promise<boolean> {
    const { store } = this.#context;
    await store.claim(successorsKey(id), ttlMs, {});
    const { spent, access } = (await store.get<Successors>(successorsKey(id))) ?? {};
    // Read again, since the answer can have been sent after all.
    const mark = await store.get<Mark>(key);
    if (typeof mark !== 'object' || !('id' in mark) || mark.id !== id) return false;

    // A successor that has been used did arrive. One that is cancelled ends the grant if it ever turns up.
    if (spent !== undefined && !(await store.claim(spent, this.#successorLifeMs(), { cancelledWith: id }))) {
      const other = await store.get<Mark>(spent);
      if (typeof other !== 'object' || !('cancelledWith' in other)) return false;
    }
    if (access !== undefined) await store.delete(access);
    await store.set(key, this.#attempt(), ttlMs);
    this.#spent = { key, ttlMs };
    return true;
  }

  #successorLifeMs(): number {
    const { onlineRefresh, offlineRefresh } = this.#context.registry.settings.lifetimes;
    return (Math.max(onlineRefresh, offlineRefresh) + 60) * 1000;
  }
}
