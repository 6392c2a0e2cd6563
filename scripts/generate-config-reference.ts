// Writes config/config.schema.json and the reference part of docs/configuration.md.
import { writeFileSync } from 'node:fs';
import { configReference } from './config-reference.ts';

for (const [path, text] of await configReference()) writeFileSync(path, text);
