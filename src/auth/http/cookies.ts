import type {} from '@fastify/cookie';
import type { FastifyReply, FastifyRequest } from 'fastify';

/** `browser` ties a login to the browser that began it and holds no identity. `session` is for the connected apps page. */
type Purpose = 'browser' | 'session';

const isSecure = (publicUrl: string): boolean => publicUrl.startsWith('https:');

// The prefix stops a sibling host from planting a value that it knows.
const nameOf = (publicUrl: string, purpose: Purpose): string =>
  `${isSecure(publicUrl) ? '__Host-' : ''}smart_gateway_${purpose}`;

export function readCookie(publicUrl: string, request: FastifyRequest, purpose: Purpose): string | undefined {
  return request.cookies[nameOf(publicUrl, purpose)] || undefined;
}

/** With no value, the cookie is removed. */
export function writeCookie(publicUrl: string, reply: FastifyReply, purpose: Purpose, value?: string): void {
  const options = { path: '/', httpOnly: true, sameSite: 'lax', secure: isSecure(publicUrl) } as const;
  if (value === undefined) reply.clearCookie(nameOf(publicUrl, purpose), options);
  else reply.setCookie(nameOf(publicUrl, purpose), value, options);
}
