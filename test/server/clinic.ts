import { once } from 'node:events';
import { createServer, request } from 'node:http';
import type { AddressInfo } from 'node:net';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import type { GatewaySetup } from '../support/gateway-files.ts';
import { startTestGateway } from '../support/gateway.ts';
import { startMemoryServer, type MemoryServer } from '../upstreams/memory.ts';

export const VISIT = { user: 'Practitioner/dr1', patient: 'p1', scope: 'patient/*.rs offline_access' };

/** A FHIR server for the tests of one file, with two patients and five Observations of the first. */
export function useClinic(): { url: string } {
  const clinic = { url: '' };
  let server: MemoryServer;
  beforeAll(async () => {
    server = await startMemoryServer();
    clinic.url = server.url;
    const observation = {
      resourceType: 'Observation',
      status: 'final',
      code: { text: 'height' },
      subject: { reference: 'Patient/p1' },
    };
    for (const resource of [
      { resourceType: 'Practitioner', id: 'dr1' },
      { resourceType: 'Patient', id: 'p1', name: [{ family: 'Quillfeather' }] },
      { resourceType: 'Patient', id: 'p2' },
      ...[1, 2, 3, 4, 5].map((n) => ({ ...observation, id: `o${n}` })),
    ]) {
      const response = await fetch(`${server.url}/${resource.resourceType}/${resource.id}`, {
        method: 'PUT',
        headers: { 'content-type': 'application/fhir+json' },
        body: JSON.stringify(resource),
      });
      if (!response.ok) throw new Error(await response.text());
    }
  });
  afterAll(() => server.close());
  return clinic;
}

/** A gateway that is closed when the test ends. */
export async function gatewayFor(setup: GatewaySetup) {
  const gateway = await startTestGateway(setup);
  onTestFinished(() => gateway.close());
  return gateway;
}

/** Stands in front of a FHIR server, and can drop requests or hold them back. It is closed when the test ends. */
export async function startValve(upstream: string) {
  const held: (() => void)[] = [];
  const server = createServer((req, res) => {
    const pass = () =>
      req.pipe(
        request(new URL(req.url!, upstream), { method: req.method, headers: req.headers, agent: false }, (answer) =>
          answer.pipe(res.writeHead(answer.statusCode!, answer.headers)),
        ).on('error', () => res.destroy()),
      );
    if (valve.state === 'down') res.destroy();
    else if (valve.state === 'holding') held.push(pass);
    else pass();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const valve = {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}${new URL(upstream).pathname}`,
    state: 'open' as 'open' | 'down' | 'holding',
    held: () => held.length,
    open() {
      valve.state = 'open';
      for (const pass of held.splice(0)) pass();
    },
  };
  return valve;
}

/** The status of an answer, with its body read so that the connection is free again. */
export async function statusOf(answer: Promise<Response>): Promise<number> {
  const response = await answer;
  await response.arrayBuffer();
  return response.status;
}

export async function jsonOf(answer: Promise<Response> | Response): Promise<any> {
  return (await answer).json();
}

export function nextLink(bundle: any): string {
  return bundle.link.find(({ relation }: any) => relation === 'next')?.url;
}
