import { existsSync, readFileSync } from 'node:fs';
import { pino } from 'pino';
import { onTestFinished } from 'vitest';
import type { FhirEvent } from '../../src/audit/audit.ts';
import { openAudit } from '../../src/audit/open-audit.ts';
import { auditSchema } from '../../src/config/audit-schema.ts';

export const PUBLIC_URL = 'https://gateway.example';

export function read(requestId: string, rest: Partial<FhirEvent> = {}): FhirEvent {
  return {
    event: 'fhir',
    requestId,
    verdict: 'allow',
    status: 200,
    client: 'chart',
    user: 'u1',
    fhirUser: 'Practitioner/dr1',
    address: '127.0.0.1',
    interaction: 'read',
    resourceType: 'Observation',
    resourceId: 'o1',
    patients: ['p1'],
    rule: 'clinicians',
    ...rest,
  };
}

/** An audit trail that lasts as long as the current test. */
export function openTrail(dataDir: string, settings: object = {}) {
  const logged: string[] = [];
  const log = pino({}, { write: (line) => void logged.push(line) });
  const audit = openAudit(auditSchema.parse(settings), { dataDir, publicUrl: PUBLIC_URL, log });
  onTestFinished(() => audit.close());
  return { audit, logged };
}

/** Throws on a line that is not JSON. */
export function recordsIn(file: string): any[] {
  const text = existsSync(file) ? readFileSync(file, 'utf8') : '';
  return text === ''
    ? []
    : text
        .replace(/\n$/, '')
        .split('\n')
        .map((line) => JSON.parse(line));
}

export const idsIn = (file: string): string[] => recordsIn(file).flatMap(({ requestId }) => requestId ?? []);
