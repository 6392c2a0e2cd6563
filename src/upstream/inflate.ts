import type { Transform } from 'node:stream';
import { createBrotliDecompress, createUnzip } from 'node:zlib';
import { UpstreamError } from './errors.ts';

/**
 * A stream that undoes the answer's Content-Encoding, for servers that compress though they were asked not to.
 * It removes the headers that describe the compressed form. Undefined when the body is plain.
 */
export function inflaterFor(headers: Record<string, string | undefined>): Transform | UpstreamError | undefined {
  const encoding = headers['content-encoding']?.trim().toLowerCase();
  // Some old servers put the character set here.
  if (!encoding || encoding === 'identity' || encoding === 'utf-8') return undefined;
  delete headers['content-encoding'];
  delete headers['content-length'];
  if (encoding === 'gzip' || encoding === 'x-gzip' || encoding === 'deflate') return createUnzip();
  if (encoding === 'br') return createBrotliDecompress();
  return new UpstreamError('broken', 'The FHIR server used an unknown Content-Encoding');
}

export function corruptBody(): UpstreamError {
  return new UpstreamError('broken', 'The FHIR server sent a compressed body that cannot be inflated');
}
