import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { request } from 'node:http';
import { beforeAll } from 'vitest';
import { hapiUrl, type HapiVersion } from '../upstreams/hapi.ts';

export interface Answer {
  status: number;
  headers: Record<string, string | undefined>;
  bytes: Buffer;
  text: string;
  /** How many pieces the body came in. */
  chunks: number;
  /** Undefined unless the body is JSON. */
  json: any;
}

type Headers = Record<string, string>;

/** Talks to HAPI with no gateway between. Unlike fetch, it sends paths and headers exactly as given. */
export class Direct {
  base = '';

  async send(method: string, path: string, body?: unknown, headers: Headers = {}): Promise<Answer> {
    const { port, pathname } = new URL(this.base);
    const content =
      body === undefined || typeof body === 'string' || Buffer.isBuffer(body) ? body : JSON.stringify(body);
    const type = content === undefined ? {} : { 'content-type': 'application/fhir+json' };
    const options = { host: '127.0.0.1', port, method, path: pathname + path, headers: { ...type, ...headers } };
    return new Promise((resolve, reject) => {
      request(options, (response) => {
        const pieces: Buffer[] = [];
        once(
          response.on('data', (piece) => pieces.push(piece)),
          'end',
        ).then(() => {
          const bytes = Buffer.concat(pieces);
          const text = bytes.toString();
          const json =
            text.startsWith('{') && !/ndjson/.test(response.headers['content-type'] ?? '')
              ? JSON.parse(text)
              : undefined;
          resolve({
            status: response.statusCode!,
            headers: response.headers as Answer['headers'],
            bytes,
            text,
            json,
            chunks: pieces.length,
          });
        }, reject);
      })
        .on('error', reject)
        .end(content);
    });
  }

  get(path: string, headers: Headers = {}): Promise<Answer> {
    return this.send('GET', path.replace(this.base, ''), undefined, { 'cache-control': 'no-cache', ...headers });
  }

  /** Stores a resource under a new id and returns `Type/id`. */
  async add(resourceType: string, content: object = {}): Promise<string> {
    const reference = `${resourceType}/${unique()}`;
    const { status, text } = await this.put(reference, content);
    if (status !== 201) throw new Error(`HAPI refused ${reference}: ${text}`);
    return reference;
  }

  put(reference: string, content: object = {}, headers: Headers = {}): Promise<Answer> {
    const [resourceType, id] = reference.split('/');
    return this.send('PUT', `/${reference}`, { resourceType, id, ...content }, headers);
  }

  bundle(type: string | undefined, entry: object[], headers: Headers = {}): Promise<Answer> {
    return this.send('POST', '', { resourceType: 'Bundle', type, entry }, headers);
  }

  /** `Type/id` of each entry that a search returns, sorted. */
  async find(path: string, headers: Headers = {}): Promise<string[]> {
    const answer = await this.get(path, headers);
    if (answer.status !== 200) throw new Error(`HAPI answered ${answer.status} to ${path}: ${answer.text}`);
    return entriesOf(answer);
  }
}

export function useHapi(version: HapiVersion = 'R4'): Direct {
  const hapi = new Direct();
  beforeAll(async () => {
    hapi.base = await hapiUrl(version);
  });
  return hapi;
}

export const unique = (): string => `f${randomUUID().slice(0, 13)}`;
export const idOf = (reference: string): string => reference.split('/')[1]!;
export const to = (reference: string): { reference: string } => ({ reference });
export const sorted = (...references: string[]): string[] => references.sort();

export function entriesOf({ json }: Answer): string[] {
  return (json.entry ?? []).map(({ resource }: any) => `${resource.resourceType}/${resource.id}`).sort();
}

export function nextLink({ json }: Answer): string {
  return json.link.find(({ relation }: any) => relation === 'next').url;
}
