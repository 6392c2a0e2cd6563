import KeyvRedis, { type RedisClientType } from '@keyv/redis';
import { keyvOver, type Connection } from './backend.ts';

export const FORMAT_KEY = 'smart-gateway:format';
const VALUES = 'smart-gateway:value';
const SETS = 'smart-gateway:set';

const INCREMENT = `
  local count = redis.call('INCR', KEYS[1])
  if count == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
  return count`;

// A set is sorted by when each member expires, on Redis's clock, and itself expires with its last member.
const NOW = `
  local time = redis.call('TIME')
  local now = time[1] * 1000 + math.floor(time[2] / 1000)`;
const TIDY = `
  redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
  local last = redis.call('ZRANGE', KEYS[1], -1, -1, 'WITHSCORES')[2]
  if last == 'inf' then redis.call('PERSIST', KEYS[1])
  elseif last then redis.call('PEXPIREAT', KEYS[1], string.format('%.0f', last)) end`;
const ADD_MEMBER = `${NOW} redis.call('ZADD', KEYS[1], ARGV[2] == '' and 'inf' or now + ARGV[2], ARGV[1]) ${TIDY}`;
const REMOVE_MEMBER = `${NOW} redis.call('ZREM', KEYS[1], ARGV[1]) ${TIDY}`;
const MEMBERS = `${NOW} return redis.call('ZRANGEBYSCORE', KEYS[1], now + 1, '+inf')`;

export function connectionTo(client: RedisClientType): Connection {
  const adapter = new KeyvRedis(client, { keyPrefixSeparator: ':', throwOnErrors: true });
  // Left to itself the adapter would reopen a client that has been given up on, with no deadline.
  adapter.getClient = () => Promise.resolve(client);
  const valueKey = (key: string): string => `${VALUES}:${key}`;
  const onSet = (script: string, key: string, ...args: string[]): Promise<unknown> =>
    client.eval(script, { keys: [`${SETS}:${key}`], arguments: args });

  return {
    keyv: keyvOver(adapter, VALUES),
    has: async (keys) => (await client.mGet(keys.map(valueKey))).map((json) => json !== null),
    async claim(key, json, ttlMs) {
      const expiration = ttlMs === undefined ? undefined : ({ type: 'PX', value: ttlMs } as const);
      return (await client.set(valueKey(key), json, { condition: 'NX', expiration })) !== null;
    },
    increment: async (key, ttlMs) =>
      Number(await client.eval(INCREMENT, { keys: [valueKey(key)], arguments: [String(ttlMs)] })),
    async page(prefix, cursor = '0') {
      const pattern = `${valueKey(prefix).replace(/[\\*?[\]]/g, '\\$&')}*`;
      const { cursor: next, keys } = await client.scan(cursor, { MATCH: pattern, COUNT: 1000 });
      const values = keys.length > 0 ? await client.mGet(keys) : [];
      const entries = keys.flatMap((key, index): [string, string][] => {
        const json = values[index];
        return typeof json === 'string' ? [[key.slice(valueKey('').length), json]] : [];
      });
      return { entries, next: next === '0' ? undefined : next };
    },
    addMember: async (key, member, ttlMs) => void (await onSet(ADD_MEMBER, key, member, String(ttlMs ?? ''))),
    removeMember: async (key, member) => void (await onSet(REMOVE_MEMBER, key, member)),
    members: async (key) => (await onSet(MEMBERS, key)) as string[],
    ping: async () => void (await client.ping()),
  };
}
