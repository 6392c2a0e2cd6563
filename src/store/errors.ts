/** The store cannot answer now. It may again soon. */
export class StoreUnavailableError extends Error {
  override readonly name = 'StoreUnavailableError';
}

/** Waiting will not help: the store is damaged, of a newer format, or closed to this process. */
export class UnusableStoreError extends Error {
  override readonly name = 'UnusableStoreError';
}
