import * as openid from 'openid-client';
import { isObject } from '../../fhir/json.ts';

function refusal(code: string, where: string): string {
  const hint = code === 'invalid_client' ? '; check clientId and clientSecret' : '';
  return `the provider answered ${code} ${where}${hint}`;
}

/**
 * What an operator needs to mend a failed login. openid-client's own messages are general, and the causes under them
 * carry the provider's answers, tokens included, so only parts that hold no secret are picked out.
 */
export function describeProviderFailure(thrown: unknown): string {
  if (thrown instanceof openid.AuthorizationResponseError) return refusal(thrown.error, 'at its login page');
  if (thrown instanceof openid.ResponseBodyError) return refusal(thrown.error, `at ${thrown.response.url}`);
  if (thrown instanceof openid.WWWAuthenticateChallengeError) {
    const [challenge] = thrown.cause;
    const code = challenge?.parameters.error ?? (challenge?.scheme === 'basic' ? 'invalid_client' : thrown.status);
    return refusal(String(code), `at ${thrown.response.url}`);
  }
  if (!(thrown instanceof Error)) return 'an unknown failure';

  const { message, cause } = thrown;
  if (cause instanceof Response) return `${message}: ${cause.url} answered ${cause.status}`;
  if (cause instanceof Error) {
    // Network, TLS and protocol errors have a code. A parser's has none, and quotes its input.
    if (!('code' in cause) || cause.message === message) return message;
    return `${message}: ${cause.message.trim() || String(cause.code)}`;
  }
  if (isObject(cause) && cause.attribute === 'issuer' && isObject(cause.body))
    return `the provider calls itself ${String(cause.body.issuer)}, and issuer must be exactly that`;
  return message;
}
