import type { ServerResponse } from 'node:http';
import { PassThrough, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { clientFor, get, serve } from './loopback.ts';

const TIMEOUT = { name: 'UpstreamError', kind: 'timeout', message: expect.stringContaining('upstreamTimeoutSeconds') };
const TOO_LARGE = { kind: 'too-large', message: expect.stringContaining('limits.upstreamResponseBytes') };

describe('a whole answer', () => {
  it('carries the request under the base, and gives back lower-case headers with their first value', async () => {
    const { url } = await serve(async (request, response) => {
      response.writeEarlyHints({ link: '</a>; rel=preload' });
      response.writeHead(201, { ETag: 'W/"1"', 'X-Twice': ['first', 'second'] });
      response.end(JSON.stringify([request.method, request.url, request.headers, await text(request)]));
    });
    const request = { method: 'PUT', target: '/Patient/1?a=b', headers: { 'if-match': 'x' }, body: 'Zoë' } as const;
    const answer = await clientFor({ url: `${url}//` }).fetch(request);

    expect(answer).toMatchObject({ status: 201, headers: { etag: 'W/"1"', 'x-twice': 'first' } });
    const [method, path, headers, body] = JSON.parse(answer.body.toString());
    expect([method, path, body]).toEqual(['PUT', '/fhir/Patient/1?a=b', 'Zoë']);
    expect(Object.keys(headers).sort()).toEqual([
      'accept-encoding',
      'connection',
      'content-length',
      'host',
      'if-match',
    ]);
  });

  it('reaches a server whose base is its root', async () => {
    const { url } = await serve((request, response) => response.end(request.url));
    const upstream = clientFor({ url: new URL(url).origin });
    const paths = await Promise.all(['', '?a=1', '/Patient'].map((target) => upstream.fetch(get(target))));
    expect(paths.map(({ body }) => body.toString())).toEqual(['/', '/?a=1', '/Patient']);
  });

  it('is asked for in gzip unless that is turned off, and a streamed one never is', async () => {
    const { url } = await serve((request, response) => response.end(request.headers['accept-encoding']));
    expect((await clientFor({ url }).fetch(get())).body.toString()).toBe('gzip');
    expect((await clientFor({ url, gzip: false }).fetch(get())).body.toString()).toBe('identity');
    expect(await text((await clientFor({ url }).stream(get())).body)).toBe('identity');
  });

  it('does not believe the size that a gzipped body ends with', async () => {
    // In gzip of several members, that size is the last one's alone.
    const body = Buffer.concat([gzipSync('a'.repeat(1_000_000)), gzipSync('b')]);
    const { url } = await serve((_, response) => response.writeHead(200, { 'content-encoding': 'gzip' }).end(body));
    expect((await clientFor({ url }).fetch(get())).body.toString()).toBe(`${'a'.repeat(1_000_000)}b`);
    await expect(clientFor({ url }, { upstreamResponseBytes: 100_000 }).fetch(get())).rejects.toMatchObject(TOO_LARGE);
  });

  it('does not follow a redirect', async () => {
    const { url } = await serve((_, response) => response.writeHead(302, { location: '/fhir/elsewhere' }).end());
    expect((await clientFor({ url }).fetch(get())).status).toBe(302);
  });

  it.each([
    ['gzip', gzipSync],
    ['deflate', deflateSync],
    ['br', brotliCompressSync],
  ])('inflates %s, and holds the inflated size to the limit', async (encoding, compress) => {
    const { url } = await serve((request, response) => {
      const size = Number(request.url!.split('/').pop());
      response.writeHead(200, { 'content-encoding': encoding }).end(size ? compress('a'.repeat(size)) : 'corrupt');
    });
    const upstream = clientFor({ url }, { upstreamResponseBytes: 100_000 });
    const answer = await upstream.fetch(get('/100000'));
    expect([answer.body.toString(), answer.headers['content-encoding']]).toEqual(['a'.repeat(100_000), undefined]);
    await expect(upstream.fetch(get('/100001'))).rejects.toMatchObject(TOO_LARGE);
    await expect(upstream.fetch(get('/0'))).rejects.toMatchObject({ kind: 'broken' });
  });

  it.each(['declared', 'chunked'])('refuses one byte past the size limit when the length is %s', async (framing) => {
    const { url } = await serve((request, response) => {
      if (framing === 'chunked') response.flushHeaders();
      response.end('a'.repeat(Number(request.url!.split('/').pop())));
    });
    const upstream = clientFor({ url }, { upstreamResponseBytes: 200_000 });
    await expect(upstream.fetch(get('/200001'))).rejects.toMatchObject(TOO_LARGE);
    expect((await upstream.fetch(get('/200000'))).body).toHaveLength(200_000);
  });

  it('says why a server cannot be reached without quoting the request, and resumes when it is back', async () => {
    const server = await serve((_, response) => response.end('ok'));
    const upstream = clientFor({ url: server.url, connections: 2 });
    await server.close();
    const failures = await Promise.all(
      Array.from({ length: 9 }, () => upstream.fetch(get('?name=Ann')).catch((e) => e)),
    );
    for (const failure of failures) {
      expect(failure).toMatchObject({ kind: 'unreachable', message: expect.stringContaining('nothing listens') });
      expect(JSON.stringify([failure, failure.stack, failure.cause])).not.toContain('Ann');
    }
    await server.reopen();
    expect((await upstream.fetch(get())).status).toBe(200);
  });
});

describe('the deadline', () => {
  it('ends a body that trickles, and frees its socket', async () => {
    const server = await serve((_, response) => {
      const drip = setInterval(() => response.write(' '), 20);
      response.on('close', () => clearInterval(drip));
    });
    const upstream = clientFor({ url: server.url }, { upstreamTimeoutSeconds: 0.3 });
    await expect(upstream.fetch(get())).rejects.toMatchObject(TIMEOUT);
    await expect.poll(() => server.sockets.size).toBe(0);
  });

  it('covers the wait for a connection, and a write that ran out of time there is never sent', async () => {
    const seen: string[] = [];
    const { url } = await serve((request, response) => {
      seen.push(request.url!);
      if (request.url !== '/fhir/hang') response.end();
    });
    const upstream = clientFor({ url, connections: 1 }, { upstreamTimeoutSeconds: 1 });
    const hanging = upstream.fetch(get('/hang')).catch((error) => error);
    const queued = upstream.fetch({ method: 'POST', target: '/queued', headers: {}, body: '{}' }).catch((e) => e);
    await expect.poll(() => seen).toHaveLength(1);
    // Holding the thread makes both deadlines pass in one turn, before the connection comes free.
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1100);
    expect(await Promise.all([hanging, queued])).toMatchObject([TIMEOUT, TIMEOUT]);
    await upstream.fetch(get('/after'));
    expect(seen).toEqual(['/fhir/hang', '/fhir/after']);
  });

  it('lets a streamed upload outlast it for as long as it moves', async () => {
    const { url } = await serve(async (request, response) => response.end(await text(request)));
    async function* slowly() {
      for (let i = 0; i < 15; i++) yield sleep(100, 'x');
    }
    const upstream = clientFor({ url }, { upstreamTimeoutSeconds: 1 });
    const answer = await upstream.fetch({ method: 'POST', target: '', headers: {}, body: Readable.from(slowly()) });
    expect(answer.body).toHaveLength(15);
  });

  it("rejects with the upload's own error when that breaks", async () => {
    const body = new PassThrough();
    const failure = new Error('too much');
    const { url } = await serve(() => body.destroy(failure));
    body.write('x');
    await expect(clientFor({ url }).fetch({ method: 'POST', target: '', headers: {}, body })).rejects.toBe(failure);
  });
});

describe('a connection that closes under a request', () => {
  async function droppingServer(drops: number, drop = (response: ServerResponse): unknown => response.destroy()) {
    const seen = { count: 0 };
    const { url } = await serve((_, response) => (++seen.count <= drops ? drop(response) : response.end('ok')));
    return { upstream: clientFor({ url }), seen };
  }

  it.each([
    ['GET', '/Patient/1'],
    ['PUT', '/Patient/1'],
    ['DELETE', '/Patient/1'],
    ['POST', '/Patient/_search'],
  ] as const)('is tried again for %s %s', async (method, target) => {
    const { upstream, seen } = await droppingServer(1);
    expect([(await upstream.fetch({ method, target, headers: {} })).status, seen.count]).toEqual([200, 2]);
  });

  it('is tried again only once', async () => {
    const { upstream, seen } = await droppingServer(5, (response) => response.socket!.resetAndDestroy());
    await expect(upstream.fetch(get())).rejects.toMatchObject({ kind: 'unreachable' });
    expect(seen.count).toBe(2);
  });

  it('is not tried again for a create, which may have happened', async () => {
    const { upstream, seen } = await droppingServer(1);
    const create = upstream.fetch({ method: 'POST', target: '/Patient', headers: {}, body: '{}' });
    await expect(create).rejects.toMatchObject({ kind: 'unreachable' });
    expect(seen.count).toBe(1);
  });

  it('is a broken answer once the body has begun', async () => {
    const { upstream, seen } = await droppingServer(1, (response) => response.write('{', () => response.destroy()));
    await expect(upstream.fetch(get())).rejects.toMatchObject({ kind: 'broken' });
    expect(seen.count).toBe(1);
  });
});
