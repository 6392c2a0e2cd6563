import { STATUS_CODES, type ServerResponse } from 'node:http';
import type { Duplex } from 'node:stream';
import type { Limits } from '../config/limits.ts';
import { outcome, type Status } from './answers.ts';

/** Room for headers beside the longest URL. A URL a little too long still fits, and is refused by name and audited. */
export const HEADER_BYTES = 32 * 1024;
const LINGER_MS = 2000;

type ParserError = NodeJS.ErrnoException & { rawPacket?: Buffer };

/** Answers what Node's HTTP parser gives up on. Nothing is known of the request, so any origin may read the answer. */
export function answerClientError(error: ParserError, socket: Duplex, limits: Limits): void {
  // The parser fails anew on each further packet.
  if (socket.writableEnded) return;
  const { _httpMessage: response } = socket as { _httpMessage?: ServerResponse };
  if (!socket.writable || response?.headersSent) return void socket.destroy();

  const [status, text] = explain(error, limits);
  const body = outcome(status, text);
  socket.end(
    [
      `HTTP/1.1 ${status} ${STATUS_CODES[status]}`,
      'content-type: application/fhir+json; charset=utf-8',
      `content-length: ${Buffer.byteLength(body)}`,
      'access-control-allow-origin: *',
      'connection: close',
      '',
      body,
    ].join('\r\n'),
  );
  // A client told that it was too slow must not go on to have its request carried out.
  if (status === 408) socket.once('finish', () => socket.destroy());
  // Closing at once, with input unread, would reset the connection and could discard the answer.
  setTimeout(() => socket.destroy(), LINGER_MS).unref();
}

function explain({ code, rawPacket }: ParserError, limits: Limits): [Status, string] {
  if (code === 'ERR_HTTP_REQUEST_TIMEOUT') {
    return [408, `The request did not arrive in time (limits.requestTimeoutSeconds: ${limits.requestTimeoutSeconds}).`];
  }
  if (code === 'HPE_HEADER_OVERFLOW') {
    const [line = ''] = (rawPacket?.toString('latin1') ?? '').split('\r\n', 1);
    const inUrl = /^[A-Z]+ \//.test(line) ? line.length > limits.urlLength : / HTTP\/1\.[01]$/.test(line);
    return inUrl
      ? [414, urlTooLong(limits)]
      : [431, `The URL and headers together pass ${HEADER_BYTES} bytes plus limits.urlLength (${limits.urlLength}).`];
  }
  if (code === 'HPE_INVALID_URL' || code === 'HPE_INVALID_CONSTANT') {
    return [400, 'The request line is malformed. Percent-encode spaces and other special characters in the URL.'];
  }
  return [400, `The request is not valid HTTP (${code ?? 'unknown'}).`];
}

export function urlTooLong(limits: Limits): string {
  return `The URL is longer than limits.urlLength (${limits.urlLength}).`;
}
