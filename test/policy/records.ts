import { randomUUID } from 'node:crypto';
import type { TestGateway, Tokens } from '../support/gateway.ts';
import { available } from '../support/prerequisites.ts';
import { hapiUrl } from '../upstreams/hapi.ts';
import { startMemoryServer } from '../upstreams/memory.ts';

export const RESTRICTED = { system: 'http://terminology.hl7.org/CodeSystem/v3-Confidentiality', code: 'R' };
export const IS_RESTRICTED = `_security=${RESTRICTED.system}|R`;

export const UPSTREAMS = [
  { name: 'the in-memory server', start: startMemoryServer },
  ...(available('java')
    ? [{ name: 'HAPI', start: async () => ({ url: await hapiUrl(), close: async () => {} }) }]
    : []),
];

/** Ids that no other test uses, for HAPI is shared. */
export function uniqueIds(): (name: string) => string {
  const run = randomUUID().slice(0, 8);
  return (name) => `${name}-${run}`;
}

/** Writes straight to the FHIR server, and returns the ids. */
export async function store(upstream: string, resources: any[]): Promise<string[]> {
  const entry = resources.map((resource) => {
    const { resourceType, id } = resource;
    return {
      resource,
      request: id ? { method: 'PUT', url: `${resourceType}/${id}` } : { method: 'POST', url: resourceType },
    };
  });
  const response = await fetch(upstream, {
    method: 'POST',
    headers: { 'content-type': 'application/fhir+json', prefer: 'return=minimal' },
    body: JSON.stringify({ resourceType: 'Bundle', type: 'transaction', entry }),
  });
  const answer: any = await response.json();
  if (!response.ok) throw new Error(JSON.stringify(answer));
  return answer.entry.map(({ response }: any) => response.location.split('/_history')[0].split('/').at(-1));
}

export async function stored(upstream: string, path: string): Promise<any> {
  return (await fetch(`${upstream}/${path}`, { headers: { 'cache-control': 'no-cache' } })).json();
}

export type App = ReturnType<typeof appWith>;

/** An app that holds this token. */
export function appWith(gateway: Pick<TestGateway, 'fhir'>, token: Tokens) {
  async function send(method: string, path: string, body?: unknown, headers: Record<string, string> = {}) {
    const response = await gateway.fhir(token, path, {
      method,
      body,
      headers: { 'cache-control': 'no-cache', ...headers },
    });
    const text = await response.text();
    return {
      status: response.status,
      text,
      body: text === '' ? undefined : JSON.parse(text),
      headers: response.headers,
    };
  }
  return {
    send,
    get: (path: string) => send('GET', path),
    status: async (path: string) => (await send('GET', path)).status,
    /** Every resource on every page. */
    async list(path: string): Promise<any[]> {
      const found: any[] = [];
      for (let url: string | undefined = path; url !== undefined;) {
        const { status, body, text } = await send('GET', url);
        if (status !== 200) throw new Error(`${url} answered ${status}: ${text}`);
        found.push(...(body.entry ?? []).map(({ resource }: any) => resource));
        url = body.link?.find(({ relation }: any) => relation === 'next')?.url;
      }
      return found;
    },
    /** One request as the only entry of a Bundle. */
    async entry(type: 'batch' | 'transaction', method: string, url: string, resource?: object) {
      const entry = [{ request: { method, url }, resource }];
      const { status, body } = await send('POST', '', { resourceType: 'Bundle', type, entry });
      const [answer] = body.entry ?? [];
      return { status: answer ? parseInt(answer.response.status) : status, body: answer?.resource };
    },
  };
}
