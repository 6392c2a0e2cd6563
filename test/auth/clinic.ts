import { afterAll, beforeAll, vi } from 'vitest';
import { hashPassword } from '../../src/auth/login/password.ts';
import type { GatewaySetup } from '../support/gateway-files.ts';
import { startTestGateway, type TestGateway } from '../support/gateway.ts';
import { startMemoryServer } from '../upstreams/memory.ts';

export const PASSWORD = 'correct horse battery staple';
export const LAB = 'http://terminology.hl7.org/CodeSystem/observation-category|laboratory';
export const MARKUP = '<img src=x onerror=alert(1)>';

const passwordHash = await hashPassword(PASSWORD);

export const USERS = [
  { id: 'amy', name: 'Amy Shaw', fhirUser: 'Patient/amy' },
  { id: 'rosa', name: 'Rosa Medina', fhirUser: 'RelatedPerson/rosa', patients: ['ben', 'cleo'] },
  { id: 'grey', name: 'Dr Grey', fhirUser: 'Practitioner/grey', roles: ['doctor'] },
  { id: 'hunt', name: 'Dr Hunt', fhirUser: 'Practitioner/hunt' },
].map((user) => ({ ...user, passwordHash }));

/** Dan's chart, and restricted records, open only in an emergency, and only to doctors. */
export const GUARDED_POLICY = `
version: 1
shared: [Practitioner]
breakGlass: [{ who: { role: [doctor] }, minutes: 10 }]
rules:
  - { id: staff, effect: allow, who: { userType: [Practitioner] }, resources: ['*'], actions: [read, search], patients: any }
  - { id: closed-charts, effect: deny, patients: family=Closed, unless: break-glass }
  - id: restricted
    effect: deny
    where: _security=http://terminology.hl7.org/CodeSystem/v3-Confidentiality|R
    unless: break-glass
`;

function records(): any[] {
  const patient = (id: string, given: string, family: string) => ({
    resourceType: 'Patient',
    id,
    name: [{ given: [given], family }],
    birthDate: '2015-03-09',
    gender: 'female',
  });
  const about = (id: string) => ({ subject: { reference: `Patient/${id}` } });
  const observation = (id: string, of: string, code: string, more = {}) => ({
    resourceType: 'Observation',
    id,
    status: 'final',
    category: [{ coding: [{ system: LAB.split('|')[0], code }] }],
    code: { text: id },
    ...about(of),
    ...more,
  });
  const restricted = {
    meta: { security: [{ system: 'http://terminology.hl7.org/CodeSystem/v3-Confidentiality', code: 'R' }] },
  };
  const visit = (of: string) => ({
    resourceType: 'Encounter',
    id: `${of}-visit`,
    status: 'finished',
    class: { code: 'AMB' },
    type: [{ text: 'Annual check-up' }],
    period: { start: '2024-05-02' },
    ...about(of),
  });
  return [
    patient('amy', 'Amy', 'Shaw'),
    patient('ben', 'Ben', 'Medina'),
    patient('cleo', 'Cleo', MARKUP),
    patient('dan', 'Dan', 'Closed'),
    ...Array.from({ length: 30 }, (_, n) => patient(`extra${n}`, 'Pat', `Extra${n}`)),
    ...['grey', 'hunt'].map((id) => ({ resourceType: 'Practitioner', id })),
    { resourceType: 'RelatedPerson', id: 'rosa', patient: { reference: 'Patient/ben' } },
    observation('amy-lab', 'amy', 'laboratory'),
    observation('amy-pulse', 'amy', 'vital-signs'),
    observation('ben-restricted', 'ben', 'laboratory', restricted),
    observation('cleo-restricted', 'cleo', 'laboratory', restricted),
    { resourceType: 'Condition', id: 'amy-asthma', ...about('amy') },
    visit('amy'),
    visit('ben'),
  ];
}

type Setup = Omit<GatewaySetup, 'upstream'>;

/** A gateway in front of a few patients, for one test file. It is ready once the tests run. */
export function useClinic(setup: Setup | (() => Promise<Setup>) = {}) {
  const clinic = {} as TestGateway & { upstream: string; another(setup: Setup): Promise<TestGateway> };
  const running: { close(): Promise<void> }[] = [];
  beforeAll(async () => {
    const server = await startMemoryServer();
    running.push(server);
    for (const resource of records()) {
      const init = {
        method: 'PUT',
        headers: { 'content-type': 'application/fhir+json' },
        body: JSON.stringify(resource),
      };
      const response = await fetch(`${server.url}/${resource.resourceType}/${resource.id}`, init);
      if (!response.ok) throw new Error(await response.text());
    }
    const another = async (more: Setup) => {
      const gateway = await startTestGateway({ upstream: server.url, ...more });
      running.push(gateway);
      return gateway;
    };
    Object.assign(clinic, await another(typeof setup === 'function' ? await setup() : setup), {
      upstream: server.url,
      another,
    });
  });
  afterAll(async () => {
    for (const one of running.reverse()) await one.close();
  });
  return clinic;
}

/** Runs `then` with the clock, which the gateway in this process shares, moved on. */
export async function after<T>(seconds: number, then: () => Promise<T>): Promise<T> {
  const wasMoved = vi.getMockedSystemTime();
  vi.setSystemTime(Date.now() + seconds * 1000);
  try {
    return await then();
  } finally {
    if (wasMoved) vi.setSystemTime(wasMoved);
    else vi.useRealTimers();
  }
}
