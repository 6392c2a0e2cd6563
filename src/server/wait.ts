import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';

const LONGEST_PAUSE_MS = 2000;
const REMINDER_MS = 30_000;
const PASSING_FAULTS = ['UpstreamError', 'StoreUnavailableError'];

/** Tries until it works, fails for good, or `signal` aborts. Containers start in any order. */
export async function waitFor<T>(
  what: string,
  attempt: () => Promise<T>,
  log: Logger,
  signal: AbortSignal,
): Promise<T> {
  let logged = { reason: '', at: 0 };
  for (let pause = 100; ; pause = Math.min(pause * 2, LONGEST_PAUSE_MS)) {
    signal.throwIfAborted();
    try {
      return await attempt();
    } catch (error) {
      signal.throwIfAborted();
      if (!(error instanceof Error) || !PASSING_FAULTS.includes(error.name)) throw error;
      if (error.message !== logged.reason || Date.now() - logged.at > REMINDER_MS) {
        logged = { reason: error.message, at: Date.now() };
        log.warn({ reason: error.message }, `Waiting for ${what}`);
      }
    }
    await sleep(pause, undefined, { signal });
  }
}
