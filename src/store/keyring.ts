import type { JWK } from 'jose';

/** The gateway's keys: made on first start, kept in the store, shared by replicas, and rotated without loss. */
export interface Keyring {
  /** Private RS256 keys, each with a `kid`. The first signs; the rest stay published. A new array after each change. */
  readonly signingKeys: readonly JWK[];
  /** Secrets for signing cookies. The first signs; the rest still verify. */
  readonly cookieSecrets: readonly string[];
  /** Encrypts JSON into URL-safe text that opens only with the same `binding`, and only for `ttlMs`. */
  seal(value: unknown, binding: string, ttlMs: number): string;
  /** Undefined when the text is altered, expired, or was sealed with another binding. */
  open<T>(sealed: string, binding: string): T | undefined;
  /** Calls back after the keys have changed. */
  onChange(listener: () => void): void;
}
