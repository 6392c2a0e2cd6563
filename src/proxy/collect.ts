import { finished, type Readable } from 'node:stream';

/** Reads a stream whole. Past the limit it drops what comes but leaves the stream open, so that an answer can be sent. */
export function collect(stream: Readable, limit: number, tooLarge: () => Error): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    stream.on('data', (chunk: Buffer) => {
      if (size > limit) return;
      size += chunk.length;
      chunks.push(chunk);
      if (size <= limit) return;
      chunks.length = 0;
      reject(tooLarge());
    });
    finished(stream, (error) => (error ? reject(error) : resolve(Buffer.concat(chunks))));
  });
}
