import type { Resource } from '../fhir/json.ts';
import { fetchStatement } from '../upstream/statement.ts';
import type { Upstream } from '../upstream/upstream.ts';

const FRESH_MS = 10 * 60_000;

/** The upstream's CapabilityStatement. Callers never wait: an old one serves while a newer one is fetched. */
export function freshStatement(upstream: Upstream, first: Resource): () => Promise<Resource> {
  let statement = first;
  let askedAt = performance.now();
  return () => {
    if (performance.now() - askedAt > FRESH_MS) {
      askedAt = performance.now();
      fetchStatement(upstream, true).then(
        // The tables in use are for the version seen at start-up.
        (next) => (statement = next && next.fhirVersion === first.fhirVersion ? next : statement),
        // Readiness reports an upstream that is away.
        () => undefined,
      );
    }
    return Promise.resolve(statement);
  };
}
