import { isDeepStrictEqual } from 'node:util';
import type { Logger } from 'pino';
import { authShape } from '../config/auth-schema.ts';
import type { LiveConfig } from '../config/live-config.ts';
import { InvalidFileError } from '../config/problem.ts';
import type { Config } from '../config/schema.ts';

/** Reads the configuration again and hands it to `apply`. False when a broken edit left the old one in force. */
export function reloadConfig(live: LiveConfig, started: Config, apply: (config: Config) => void, log: Logger): boolean {
  let config: Config;
  try {
    config = live.load();
    apply(config);
  } catch (err) {
    const cause = err instanceof InvalidFileError ? { problems: err.message.split('\n') } : { err };
    log.error(cause, 'The configuration was not reloaded; the old one stays in force');
    return false;
  }
  log.info({ clients: config.clients.length, users: config.users.length }, 'Configuration reloaded');
  const keys = keysNeedingRestart(started, config);
  if (keys.length > 0) log.warn({ keys }, 'These changed keys take effect only after a restart');
  return true;
}

function keysNeedingRestart(started: Config, next: Config): string[] {
  return (Object.keys({ ...started, ...next }) as (keyof Config)[]).filter((key) => {
    if (key === 'tls') return !started.tls !== !next.tls;
    return !(key in authShape) && !isDeepStrictEqual(started[key], next[key]);
  });
}
