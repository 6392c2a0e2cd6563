import { describe, expect, it, onTestFinished } from 'vitest';
import { after, useClinic, USERS } from '../auth/clinic.ts';
import { statusOf } from '../auth/oauth.ts';
import { standalone, Visitor } from '../auth/visitor.ts';
import { startTestGateway, type TestGateway } from '../support/gateway.ts';
import { available } from '../support/prerequisites.ts';
import { startRedis } from '../support/redis.ts';

const WITHOUT_AMY = { users: USERS.slice(1) };
const WITH_AMY = { users: USERS };
const ANOTHER_AMY = { users: [{ ...USERS[2], id: 'amy' }, ...USERS.slice(1)] };

describe.runIf(available('redis'))('replicas whose configurations differ', () => {
  const clinic = useClinic();

  async function deployment() {
    const redis = await startRedis();
    const replicas: TestGateway[] = [];
    onTestFinished(async () => {
      for (const replica of replicas) await replica.close();
      await redis.close();
    });
    return async (config: object) => {
      replicas.push(await startTestGateway({ upstream: clinic.upstream, config: { store: redis.url, ...config } }));
      return replicas.at(-1)!;
    };
  }
  const amysTokens = async (replica: TestGateway) => (await standalone(replica, 'amy', {})).tokens();
  let edits = 0;
  async function reload(replica: TestGateway, config: object) {
    replica.writeConfig({ ...config, branding: { name: `Edit ${++edits}` } });
    replica.reload();
    // The sweep runs in the background. This takes more turns at Redis, on the same connection, than one that erases nothing.
    await new Visitor(replica).open(`${replica.url}/apps`);
  }
  const erasure = (replica: TestGateway) =>
    expect.poll(replica.auditRecords).toContainEqual(expect.objectContaining({ reason: 'removed-from-config' }));

  it('refuse a name that they lack, and erase nothing while another claims it', async () => {
    const start = await deployment();
    const current = await start(WITH_AMY);
    const tokens = await amysTokens(current);
    const stale = await start(WITHOUT_AMY);
    expect([await statusOf(stale, tokens), await statusOf(current, tokens)]).toEqual([401, 200]);
    await after(600, () => reload(current, WITH_AMY));
    await after(1200, async () => {
      await reload(stale, WITHOUT_AMY);
      await reload(stale, WITH_AMY);
      await expect.poll(() => statusOf(stale, tokens)).toBe(200);
    });
  });

  it('erase a name that none has claimed for fifteen minutes', async () => {
    const start = await deployment();
    const old = await start(WITH_AMY);
    const tokens = await amysTokens(old);
    await old.close();
    const replica = await start(WITHOUT_AMY);
    await after(901, async () => {
      await reload(replica, WITHOUT_AMY);
      await erasure(replica);
      await reload(replica, WITH_AMY);
      expect(await statusOf(replica, tokens)).toBe(401);
    });
  });

  it('hand no tokens to another person who is given the name before then', async () => {
    const start = await deployment();
    const old = await start(WITH_AMY);
    const tokens = await amysTokens(old);
    await start(WITHOUT_AMY);
    await reload(old, WITH_AMY);
    const replica = await start(ANOTHER_AMY);
    const hers = await (await standalone(replica, 'amy', { scope: 'user/*.rs' })).tokens();
    expect([await statusOf(replica, tokens), await statusOf(replica, hers)]).toEqual([401, 200]);
  });

  it('each end a name when they see it removed, with what was issued since the first did', async () => {
    const start = await deployment();
    const [first, second] = [await start(WITH_AMY), await start(WITH_AMY)];
    const early = await amysTokens(first);
    await reload(first, WITHOUT_AMY);
    await erasure(first);
    const late = await amysTokens(second);
    expect([await statusOf(second, early), await statusOf(second, late)]).toEqual([401, 200]);
    await reload(second, WITHOUT_AMY);
    await erasure(second);
    await reload(second, WITH_AMY);
    expect(await statusOf(second, late)).toBe(401);
  });
});
