import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { stringify } from 'yaml';
import { scratchFolder } from '../support/folders.ts';

export const EVERYTHING = { resources: ['*'], actions: ['read', 'search', 'create', 'update', 'delete'] };
export const ALLOW_ALL = { id: 'all', effect: 'allow', ...EVERYTHING, patients: 'any' };

export function policyText(rules: object[], more: object = {}): string {
  return stringify({ version: 1, ...more, rules }, { aliasDuplicateObjects: false, lineWidth: 0 });
}

/** A new folder with these files in it. */
export function folderOf(files: Record<string, string | Buffer>): string {
  const folder = scratchFolder();
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}
