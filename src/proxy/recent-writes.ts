/** How long HAPI answers a repeated search from its cache. */
const REUSE_MS = 60 * 1000;

/** An app that saves a record expects its next search to find it, so searches bypass that cache after a write. */
export class RecentWrites {
  private readonly writtenAt = new Map<string | undefined, number>();

  note(type: string): void {
    for (const key of [type, undefined]) this.writtenAt.set(key, performance.now());
  }

  /** With no type: whether anything was written. */
  include(type: string | undefined): boolean {
    return performance.now() - (this.writtenAt.get(type) ?? -Infinity) < REUSE_MS;
  }
}
