import { createServer } from 'node:http';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { badRequest, notFound } from '@medplum/core';
import { listen, stop } from '../listen.ts';
import { resourceTypes } from './definitions.ts';
import { Interactions } from './interactions.ts';
import type { Answer, Call } from './interactions.ts';

export interface MemoryServer {
  /** The FHIR base. */
  url: string;
  close(): Promise<void>;
}

const BASE_PATH = '/fhir';

/** An empty FHIR R4 server on a free loopback port, with no security. It keeps everything in memory. */
export async function startMemoryServer(): Promise<MemoryServer> {
  resourceTypes();
  const server = createServer({ maxHeaderSize: 256 * 1024, keepAliveTimeout: 120_000 });
  const url = `http://127.0.0.1:${await listen(server)}${BASE_PATH}`;
  const interactions = new Interactions(url);

  async function answer(req: IncomingMessage): Promise<Answer> {
    if (!req.url?.startsWith(BASE_PATH)) return { status: 404, resource: notFound };
    try {
      return await interactions.handle(await readCall(req, req.url.slice(BASE_PATH.length)));
    } catch (error) {
      return { status: 400, resource: badRequest(`Unreadable request: ${(error as Error).message}`) };
    }
  }

  server.on('request', async (req, res) => send(req, res, await answer(req), url));
  return { url, close: () => stop(server) };
}

async function readCall(req: IncomingMessage, url: string): Promise<Call> {
  const bytes = await buffer(req);
  const { 'content-type': contentType = '', 'x-security-context': context } = req.headers;
  const posted = /^(.*)\/_search(?:\?(.*))?$/s.exec(url);
  if (posted) return { method: 'GET', url: `${posted[1]}?${[posted[2], bytes.toString()].filter(Boolean).join('&')}` };

  const call = {
    method: req.method === 'HEAD' ? 'GET' : req.method!,
    url,
    ifMatch: req.headers['if-match'],
    ifNoneExist: req.headers['if-none-exist'] as string | undefined,
  };
  if (bytes.length === 0) return call;
  const rawBinary = !/fhir|json-patch/.test(contentType) && /^\/Binary(?:\/([^/?]+))?/.exec(url);
  if (!rawBinary) return { ...call, body: JSON.parse(bytes.toString()) };
  const securityContext = context && { reference: context };
  const data = bytes.toString('base64');
  return { ...call, body: { resourceType: 'Binary', id: rawBinary[1], contentType, securityContext, data } };
}

function send(req: IncomingMessage, res: ServerResponse, { status, resource, location }: Answer, base: string): void {
  res.statusCode = status;
  const { versionId, lastUpdated } = resource.meta ?? {};
  if (versionId && lastUpdated) {
    res.setHeader('etag', `W/"${versionId}"`);
    res.setHeader('last-modified', new Date(lastUpdated).toUTCString());
    res.setHeader('content-location', `${base}/${resource.resourceType}/${resource.id}/_history/${versionId}`);
  }
  if (location) res.setHeader('location', `${base}/${location}`);

  if (location && req.headers.prefer?.includes('return=minimal')) {
    res.end();
  } else if (resource.resourceType === 'Binary' && !location && !req.headers.accept?.includes('fhir')) {
    if (resource.securityContext?.reference) res.setHeader('x-security-context', resource.securityContext.reference);
    res.setHeader('content-type', resource.contentType || 'application/octet-stream');
    res.end(Buffer.from(resource.data ?? '', 'base64'));
  } else {
    res.setHeader('content-type', 'application/fhir+json; charset=utf-8');
    res.end(JSON.stringify(resource));
  }
}
