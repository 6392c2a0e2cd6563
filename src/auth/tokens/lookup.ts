import { isDeepStrictEqual } from 'node:util';
import { LRUCache } from 'lru-cache';
import type { Grant } from '../../access/grant.ts';
import type { AuthSettings } from '../../config/auth-schema.ts';
import type { AuthContext } from '../services.ts';
import { RECENT_REVOCATION_MS } from './authorizations.ts';
import { RevocationFeed } from './revocation-feed.ts';
import { findToken, type Standing } from './token-records.ts';

const CACHED_TOKENS = 150_000;
const TOKEN = /^[\w-]{43}$/;

// Less than a revocation stays in the feed, so that no cached token can miss one.
const REREAD_AFTER_MS = RECENT_REVOCATION_MS / 2;

interface Entry {
  grant: Grant;
  until: number;
  settings: AuthSettings;
}

/** Answers from memory, with the same object each time, for as long as nothing about the token has changed. */
export type TokenLookup = (token: string) => Grant | undefined | Promise<Grant | undefined>;

function toGrant({ authorization, client, identity, scopes }: Standing, now: number): Grant {
  const { id, context, breakGlass } = authorization;
  return {
    id,
    clientId: client.id,
    user: identity?.user,
    scopes: scopes.includes('profile') && !scopes.includes('fhirUser') ? [...scopes, 'fhirUser'] : scopes,
    patient: context.patient,
    breakGlass: breakGlass && breakGlass.expiresAt > now ? breakGlass : undefined,
  };
}

export function createLookup(context: AuthContext): TokenLookup {
  const { registry } = context;
  const feed = new RevocationFeed(context.authorizations);
  const cache = new LRUCache<string, Entry>({ max: CACHED_TOKENS });
  const loading = new Map<string, Promise<Grant | undefined>>();

  const isFresh = (entry: Entry | undefined, now: number): entry is Entry =>
    entry !== undefined && now < entry.until && entry.settings === registry.settings;

  async function read(token: string, previous: Entry | undefined): Promise<Grant | undefined> {
    const { settings } = registry;
    const now = Date.now();
    const found = await findToken(context, 'access', token);
    if (!found) {
      cache.delete(token);
      return undefined;
    }
    const latest = toGrant(found, now);
    const grant = previous && isDeepStrictEqual(previous.grant, latest) ? previous.grant : latest;
    const until = Math.min(now + REREAD_AFTER_MS, found.record.exp * 1000, grant.breakGlass?.expiresAt ?? Infinity);
    cache.set(token, { grant, until, settings });
    return grant;
  }

  async function load(token: string): Promise<Grant | undefined> {
    if (!feed.isCurrent(Date.now())) await feed.poll();
    const entry = cache.get(token);
    const grant = isFresh(entry, Date.now()) ? entry.grant : await read(token, cache.peek(token));
    return grant && !feed.has(grant.id) ? grant : undefined;
  }

  return (token) => {
    const entry = cache.get(token);
    const now = Date.now();
    if (isFresh(entry, now) && feed.isCurrent(now)) return feed.has(entry.grant.id) ? undefined : entry.grant;
    if (!TOKEN.test(token)) return undefined;

    let pending = loading.get(token);
    if (!pending) loading.set(token, (pending = load(token).finally(() => loading.delete(token))));
    return pending;
  };
}
