import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { clientFor, get, serve } from './loopback.ts';

const MB = 1024 * 1024;

describe('a streamed answer', () => {
  it.each(['identity', 'gzip'])('arrives whole past the size limit when its encoding is %s', async (encoding) => {
    const content = randomBytes(3 * MB);
    const sent = encoding === 'gzip' ? gzipSync(content) : content;
    const { url } = await serve((_, response) => response.setHeader('content-encoding', encoding).end(sent));
    const { body, headers } = await clientFor({ url }, { upstreamResponseBytes: 1000 }).stream(get());
    expect((await buffer(body)).equals(content)).toBe(true);
    expect(headers['content-length']).toBe(encoding === 'gzip' ? undefined : String(3 * MB));
  });

  it('holds the server back while nobody reads, and does not count that time as a stall', async () => {
    let produced = 0;
    function* megabytes() {
      for (; produced < 96; produced++) yield Buffer.alloc(MB);
    }
    const { url } = await serve((_, response) => Readable.from(megabytes(), { objectMode: false }).pipe(response));
    const { body } = await clientFor({ url }, { upstreamTimeoutSeconds: 1 }).stream(get());
    await sleep(1300);
    expect(produced).toBeLessThan(48);

    let received = 0;
    for await (const chunk of body) received += chunk.length;
    expect(received).toBe(96 * MB);
  });

  it.each(['identity', 'gzip'])('ends in an error when the server breaks off a body in %s', async (encoding) => {
    const { url } = await serve((_, response) => {
      response.setHeader('content-encoding', encoding);
      response.write(gzipSync(randomBytes(999)).subarray(0, 500), () => response.destroy());
    });
    const { body } = await clientFor({ url }).stream(get());
    await expect.poll(() => body.destroyed).toBe(true);
    await expect(buffer(body)).rejects.toMatchObject({ name: 'UpstreamError', kind: 'broken' });
  });

  it('ends in an error when the server falls silent, before or after the headers', async () => {
    const { url } = await serve((request, response) => request.url === '/fhir/half' && response.write('half'));
    const upstream = clientFor({ url }, { upstreamTimeoutSeconds: 0.5 });
    const half = upstream.stream(get('/half')).then(({ body }) => buffer(body));
    const failures = await Promise.all([half, upstream.stream(get())].map((result) => result.catch((e) => e)));
    expect(failures).toMatchObject([{ kind: 'timeout' }, { kind: 'timeout' }]);
  });

  it('leaves ordinary requests their connections, and frees its own when it is destroyed', async () => {
    let downloading = 0;
    const { url } = await serve((request, response) => {
      if (request.url !== '/fhir/long') return response.end('ok');
      downloading++;
      response.on('close', () => downloading--).write('more to come');
    });
    const upstream = clientFor({ url, connections: 1 });
    const downloads = await Promise.all(Array.from({ length: 5 }, () => upstream.stream(get('/long'))));
    expect([(await upstream.fetch(get())).status, downloading]).toEqual([200, 5]);
    for (const { body } of downloads) body.destroy();
    await expect.poll(() => downloading).toBe(0);
  });
});
