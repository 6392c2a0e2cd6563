import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { RUN_DIRECTORY_VARIABLE } from './run-directory.ts';

export default function setup(): () => Promise<void> {
  const directory = mkdtempSync(join(tmpdir(), 'smart-gateway-run-'));
  process.env[RUN_DIRECTORY_VARIABLE] = directory;
  return async () => {
    rmSync(directory, { recursive: true, force: true });
  };
}
