import type { SecureContext } from 'node:tls';
import type { Configuration, CustomFetch } from 'openid-client';
import { Agent, fetch } from 'undici';
import type { ConnectionSettings } from '../config/connection-schema.ts';
import { codeOf, connectionCause, UpstreamError } from './errors.ts';

type OAuthSettings = NonNullable<ConnectionSettings['oauth']>;

const ASSUMED_LIFETIME_SECONDS = 300;
const RENEW_AT_SHARE_OF_LIFETIME = 0.8;
/** Keeps a token endpoint that fails, or whose tokens are refused, from being asked once for each request. */
const PAUSE_MS = 1000;

/** The gateway's own token for a FHIR server, by the client credentials grant. */
export class AccessToken {
  readonly #settings: OAuthSettings;
  readonly #agent: Agent;
  readonly #timeoutSeconds: number;
  #header: string | undefined;
  #renewAt = 0;
  #expiresAt = 0;
  #discardedAt = -Infinity;
  #renewal: Promise<string> | undefined;

  constructor(settings: OAuthSettings, secureContext: SecureContext | undefined, timeoutSeconds: number) {
    this.#settings = settings;
    this.#agent = new Agent({ connect: { secureContext } });
    this.#timeoutSeconds = timeoutSeconds;
  }

  /** The Authorization header, while the token lasts. Near its end, the next one is fetched in the background. */
  current(): string | undefined {
    const now = performance.now();
    if (now >= this.#expiresAt) return undefined;
    if (now >= this.#renewAt) this.renew().catch(() => undefined);
    return this.#header;
  }

  /** Callers share one token request. */
  renew(): Promise<string> {
    const forget = (): void => (this.#renewal = undefined);
    if (!this.#renewal) {
      this.#renewal = this.#request();
      this.#renewal.then(forget, () => setTimeout(forget, PAUSE_MS).unref());
    }
    return this.#renewal;
  }

  /** Call it when the server refused `header`. True when a second try will carry another token. */
  discard(header: string | undefined): boolean {
    if (header !== this.#header) return true;
    if (performance.now() - this.#discardedAt < PAUSE_MS) return false;
    this.#discardedAt = performance.now();
    this.#header = undefined;
    this.#expiresAt = 0;
    return true;
  }

  close(): Promise<void> {
    return this.#agent.destroy();
  }

  async #request(): Promise<string> {
    const { clientCredentialsGrant } = await import('openid-client');
    const { scope, parameters } = this.#settings;
    const askedAt = performance.now();
    try {
      const answer = await clientCredentialsGrant(await this.#client(), { ...parameters, ...(scope && { scope }) });
      const lifetimeMs = (answer.expires_in ?? ASSUMED_LIFETIME_SECONDS) * 1000;
      this.#renewAt = askedAt + lifetimeMs * RENEW_AT_SHARE_OF_LIFETIME;
      this.#expiresAt = askedAt + lifetimeMs;
      return (this.#header = `Bearer ${answer.access_token}`);
    } catch (error) {
      throw new UpstreamError('unreachable', `oauth.tokenUrl gave no token for the FHIR server: ${causeOf(error)}`);
    }
  }

  async #client(): Promise<Configuration> {
    const openid = await import('openid-client');
    const { tokenUrl, clientId, clientSecret, method } = this.#settings;
    const proof = method === 'basic' ? openid.ClientSecretBasic(clientSecret) : openid.ClientSecretPost(clientSecret);
    const client = new openid.Configuration({ issuer: tokenUrl, token_endpoint: tokenUrl }, clientId, {}, proof);
    const send = (url: string, init: object): unknown => fetch(url, { ...init, dispatcher: this.#agent });
    client[openid.customFetch] = send as CustomFetch;
    client.timeout = Math.ceil(this.#timeoutSeconds);
    openid.allowInsecureRequests(client);
    return client;
  }
}

function causeOf(failure: unknown): string {
  const { error, status, cause } = failure as { error?: unknown; status?: number; cause?: unknown };
  if (typeof error === 'string' && /^\w{1,40}$/.test(error)) return error;
  if (status ?? (cause as Response | undefined)?.status) return `status ${status ?? (cause as Response).status}`;
  if (!(cause instanceof Error)) return codeOf(failure);
  // `fetch` reports a failed connection as a TypeError.
  return failure instanceof TypeError ? connectionCause(cause) : codeOf(cause);
}
