/** A search that the gateway cannot evaluate exactly. */
export class CriteriaError extends Error {
  override readonly name = 'CriteriaError';
  /** Set when a name was not recognised, so that the caller can offer the nearest valid one. */
  readonly unknown: { name: string; valid: readonly string[] } | undefined;

  constructor(message: string, unknown?: CriteriaError['unknown']) {
    super(message);
    this.unknown = unknown;
  }
}
