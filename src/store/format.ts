import { UnusableStoreError } from './errors.ts';

/** Raise it when an older release would misread what a newer one writes: tables, key names or the shape of values. */
export const STORE_FORMAT = 1;

export const SQLITE_FILE = 'store.sqlite';

export function requireKnownFormat(found: unknown, store: string): void {
  const format = Number(found);
  if (format === STORE_FORMAT) return;
  throw new UnusableStoreError(
    format > STORE_FORMAT
      ? `${store} has format ${format}, written by a newer smart-gateway; this release reads format ${STORE_FORMAT}. ` +
          'Upgrade, or restore a backup made by this release. Nothing was changed.'
      : `${store} is not a smart-gateway store. Nothing was changed.`,
  );
}
