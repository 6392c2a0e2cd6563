import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { PAGE, resourceTypesPage } from '../../scripts/resource-types.ts';

it('documents the classes that the server uses: run `npm run generate:types` after changing them', async () => {
  expect(readFileSync(PAGE, 'utf8')).toBe(await resourceTypesPage());
});
