import type { Transform } from 'node:stream';
import { createBrotliDecompress, createUnzip, gunzipSync } from 'node:zlib';
import { UpstreamError } from './errors.ts';

/** Little enough not to stall other requests. Up to here, inflating in place spares the trips to another thread. */
const MOST_INFLATED_AT_ONCE = 512 * 1024;

/** The content of a small gzipped answer. Undefined for any other, and for one that fails: `inflaterFor` takes those. */
export function inflateSmall(
  headers: Record<string, string | undefined>,
  body: Buffer,
  maxBytes: number,
): Buffer | undefined {
  // Gzip ends with the size of its content. That is only the sender's word, so the limit is enforced as well.
  const maxOutputLength = Math.min(maxBytes, MOST_INFLATED_AT_ONCE);
  const size = body.length < 4 ? Infinity : body.readUInt32LE(body.length - 4);
  if (headers['content-encoding'] !== 'gzip' || Math.max(size, body.length) > maxOutputLength) return undefined;
  try {
    const content = gunzipSync(body, { maxOutputLength, chunkSize: Math.max(size + 1, 1024) });
    dropEncoding(headers);
    return content;
  } catch {
    return undefined;
  }
}

function dropEncoding(headers: Record<string, string | undefined>): void {
  delete headers['content-encoding'];
  delete headers['content-length'];
}

/**
 * A stream that undoes the answer's Content-Encoding, whether or not the server was asked for that one.
 * It removes the headers that describe the compressed form. Undefined when the body is plain.
 */
export function inflaterFor(headers: Record<string, string | undefined>): Transform | UpstreamError | undefined {
  const encoding = headers['content-encoding']?.trim().toLowerCase();
  // Some old servers put the character set here.
  if (!encoding || encoding === 'identity' || encoding === 'utf-8') return undefined;
  dropEncoding(headers);
  if (encoding === 'gzip' || encoding === 'x-gzip' || encoding === 'deflate') return createUnzip();
  if (encoding === 'br') return createBrotliDecompress();
  return new UpstreamError('broken', 'The FHIR server used an unknown Content-Encoding');
}

export function corruptBody(): UpstreamError {
  return new UpstreamError('broken', 'The FHIR server sent a compressed body that cannot be inflated');
}
