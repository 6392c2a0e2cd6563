import type { Logger } from 'pino';

interface Closable {
  close(): unknown;
}

/** Closes what it owns in the reverse of the order of opening, however far start-up came. */
export class Lifetime {
  readonly #controller = new AbortController();
  readonly #owned: Closable[] = [];
  readonly #log: Logger;

  constructor(log: Logger) {
    this.#log = log;
  }

  /** Aborts when closing begins. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  own<T extends Closable>(part: T): T {
    if (this.signal.aborted) void this.#close(part);
    this.signal.throwIfAborted();
    this.#owned.push(part);
    return part;
  }

  async close(): Promise<void> {
    this.#controller.abort();
    for (const part of this.#owned.splice(0).reverse()) await this.#close(part);
  }

  async #close(part: Closable): Promise<void> {
    try {
      await part.close();
    } catch (err) {
      this.#log.error({ err }, 'A part did not close cleanly');
    }
  }
}
