import { writeFileSync } from 'node:fs';
import { PAGE, resourceTypesPage } from './resource-types.ts';

writeFileSync(PAGE, await resourceTypesPage());
