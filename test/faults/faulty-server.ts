import { request as send, type IncomingMessage, type RequestListener, type ServerResponse } from 'node:http';
import { expect } from 'vitest';
import { listen } from '../upstream/loopback.ts';

export type FaultyServer = Awaited<ReturnType<typeof startFaultyServer>>;

/** A front for a real FHIR server. While `fault` is set, that answers instead, and may hand a request on with `relay`. */
export async function startFaultyServer(upstream: string) {
  const open = new Set<ServerResponse>();

  function relay(request: IncomingMessage, response: ServerResponse): void {
    const { method, headers } = request;
    const onward = send(new URL(request.url!, upstream), { method, headers }, (answer) => {
      answer.pipe(response.writeHead(answer.statusCode!, answer.headers));
    });
    onward.on('error', () => response.destroy());
    request.on('error', () => onward.destroy()).pipe(onward);
  }

  const server = await listen((request, response) => {
    open.add(response.on('close', () => open.delete(response)));
    (front.fault ?? relay)(request, response);
  });
  const front = {
    ...server,
    relay,
    fault: undefined as RequestListener | undefined,
    /** Requests whose answer has neither ended nor been abandoned. */
    unfinished: () => open.size,
  };
  return front;
}

/** Asserts a whole OperationOutcome with this status, and gives its text. */
export async function expectOutcome(
  answer: Response | Promise<Response>,
  status: number,
  naming = '',
): Promise<string> {
  const response = await answer;
  const text = await response.text();
  expect([response.status, text]).toEqual([status, expect.stringContaining(naming)]);
  expect(JSON.parse(text).resourceType).toBe('OperationOutcome');
  return text;
}

export async function statusOf(answer: Promise<Response>): Promise<number> {
  const response = await answer;
  await response.arrayBuffer();
  return response.status;
}
