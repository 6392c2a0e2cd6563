import { statSync } from 'node:fs';
import { loadConfig, type ConfigSources } from './load.ts';
import type { Config } from './schema.ts';

const POLL_MS = 400;

/** A configuration that knows when the files it came from have changed. */
export class LiveConfig {
  readonly #sources: ConfigSources;
  /** How each file looked just before it was last read. */
  #files = new Map<string, string>();

  constructor(sources: ConfigSources) {
    this.#sources = sources;
  }

  load(): Config {
    const files = (this.#files = new Map<string, string>());
    return loadConfig({ ...this.#sources, onFile: (path) => files.has(path) || files.set(path, fingerprint(path)) });
  }

  /**
   * Calls back while a file differs from the last `load`, and returns the way to stop. Files are polled through their
   * links, which sees a ConfigMap's swap and works on any file system.
   */
  watch(onChange: () => void): () => void {
    let previous = '';
    const timer = setInterval(() => {
      const now = [...this.#files.keys()].map(fingerprint).join();
      // Half a file can be valid, and lack clients whose tokens would then end. So it must stand still for one poll.
      if (now === previous && now !== [...this.#files.values()].join()) onChange();
      previous = now;
    }, POLL_MS).unref();
    return () => clearInterval(timer);
  }
}

function fingerprint(path: string): string {
  try {
    const stats = statSync(path);
    return stats.isFile() ? `${stats.ino} ${stats.size} ${stats.mtimeMs} ${stats.ctimeMs}` : 'not a file';
  } catch {
    return 'missing';
  }
}
