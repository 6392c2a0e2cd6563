import type { AuditServerSettings } from '../config/audit-schema.ts';
import { createUpstream } from '../upstream/client.ts';
import { UnsupportedUpstreamError } from '../upstream/errors.ts';
import type { Upstream } from '../upstream/upstream.ts';

/** A client of `audit.fhir`. The upstream has the same `tls` keys, so an unusable file is named with its section. */
export function createAuditServer(
  settings: AuditServerSettings,
  connections: number,
  limits: Parameters<typeof createUpstream>[1],
): Upstream {
  try {
    return createUpstream({ ...settings, connections }, limits);
  } catch (error) {
    throw error instanceof UnsupportedUpstreamError
      ? new UnsupportedUpstreamError(`audit.fhir.${error.message}`)
      : error;
  }
}
