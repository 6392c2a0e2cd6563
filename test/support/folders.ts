import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { runDirectory } from './run-directory.ts';

/** An empty folder that goes when the test run ends. */
export function scratchFolder(): string {
  return mkdtempSync(join(runDirectory(), 'scratch-'));
}
