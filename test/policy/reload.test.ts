import { mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { runCli, spawnTestGateway } from '../support/cli.ts';
import { scratchFolder } from '../support/folders.ts';
import { writeGatewayFiles, type GatewaySetup } from '../support/gateway-files.ts';
import { startTestGateway } from '../support/gateway.ts';
import { startMemoryServer } from '../upstreams/memory.ts';
import { ALLOW_ALL, policyText } from './files.ts';
import { appWith, IS_RESTRICTED, RESTRICTED, store } from './records.ts';

const DOCTOR = { user: 'Practitioner/dr1', scope: 'user/*.cruds' };
const NO_CONDITIONS = { id: 'no-conditions', effect: 'deny', resources: ['Condition'] };
const NO_RESTRICTED = { id: 'restricted', effect: 'deny', where: IS_RESTRICTED };
const OPEN = policyText([ALLOW_ALL]);
const CLOSED = policyText([ALLOW_ALL, NO_CONDITIONS]);

let upstream: Awaited<ReturnType<typeof startMemoryServer>>;
beforeAll(async () => {
  upstream = await startMemoryServer();
  const condition = { resourceType: 'Condition', subject: { reference: 'Patient/p1' } };
  await store(upstream.url, [
    { resourceType: 'Patient', id: 'p1', name: [{ family: 'Okafor' }] },
    { ...condition, id: 'c1' },
    { ...condition, id: 'c2', meta: { security: [RESTRICTED] } },
  ]);
});
afterAll(() => upstream?.close());

async function start(setup: Omit<GatewaySetup, 'upstream'>) {
  const gateway = await startTestGateway({
    ...setup,
    upstream: upstream.url,
    config: { metrics: { port: 0 }, ...setup.config },
  });
  onTestFinished(() => gateway.close());
  const metric = async (name: string) =>
    Number(
      (await gateway.metrics())
        .split('\n')
        .find((line) => !line.startsWith('#') && line.includes(name))
        ?.split(' ')[1],
    );
  return { gateway, metric, app: appWith(gateway, await gateway.launch(DOCTOR)) };
}

describe('a reload', () => {
  it('applies an edit to a live token and to its paging links', async () => {
    const { gateway, app } = await start({ policy: OPEN });
    const next = (await app.get('Condition?_count=1')).body.link.find(({ relation }: any) => relation === 'next').url;
    expect(await app.status(next)).toBe(200);
    gateway.writePolicy(CLOSED);
    await expect.poll(() => app.status('Condition/c1')).toBe(403);
    expect([await app.status(next), await app.status('Patient/p1')]).toEqual([403, 200]);
    gateway.writePolicy(OPEN);
    await expect.poll(() => app.status('Condition/c1')).toBe(200);
  });

  it("follows a ConfigMap's symlink swap, with no moment between the two versions", async () => {
    const folder = scratchFolder();
    const publish = (version: string, files: Record<string, string>) => {
      mkdirSync(join(folder, version));
      for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, version, name), text);
      symlinkSync(version, join(folder, '..data_tmp'));
      renameSync(join(folder, '..data_tmp'), join(folder, '..data'));
    };
    // The deny moves from one file to the other, so a mix of the versions would lose it or hold it twice.
    publish('..1', { 'a.yaml': policyText([ALLOW_ALL, NO_RESTRICTED]), 'b.yaml': policyText([]) });
    for (const name of ['a.yaml', 'b.yaml']) symlinkSync(`..data/${name}`, join(folder, name));
    const { app, metric } = await start({ config: { policies: folder } });

    publish('..2', {
      'a.yaml': OPEN,
      'b.yaml': policyText([NO_RESTRICTED, { ...NO_CONDITIONS, resources: ['Patient'] }]),
    });
    rmSync(join(folder, '..1'), { recursive: true });
    const restricted = new Set<number>();
    const look = async () => {
      restricted.add(await app.status('Condition/c2'));
      return app.status('Patient/p1');
    };
    await expect.poll(look, { interval: 20 }).toBe(403);
    expect([...restricted]).toEqual([404]);
    expect(await metric('policy_reloads_total{set="active",result="failure"}')).toBe(0);
  });

  it('keeps the old policy after a broken edit, and says so in the log and the metrics', async () => {
    const { gateway, app, metric } = await start({ policy: CLOSED });
    const healthy = () => metric('policy_last_reload_successful{set="active"}');
    gateway.writePolicy(CLOSED.replace('- Condition', '- Condtion'));
    await expect.poll(healthy).toBe(0);
    expect(await metric('policy_reloads_total{set="active",result="failure"}')).toBe(1);
    expect(gateway.logLines().find(({ problems }) => problems).problems[0]).toMatch(/policy\.yaml:\d+: .*"Condition"/);
    expect([await app.status('Condition/c1'), await app.status('Patient/p1')]).toEqual([403, 200]);
    gateway.writePolicy(OPEN);
    await expect.poll(healthy).toBe(1);
    expect(await app.status('Condition/c1')).toBe(200);
  });

  it('happens on SIGHUP, even when no file has changed', async () => {
    const gateway = await spawnTestGateway({ upstream: upstream.url, policy: OPEN });
    onTestFinished(async () => void (await gateway.stop()));
    const app = appWith(gateway, await gateway.launch(DOCTOR));
    gateway.child.kill('SIGHUP');
    expect(await gateway.logged('Policy reloaded')).toMatchObject({ set: 'active', rules: 1 });
    expect(await app.status('Condition/c1')).toBe(200);
  });
});

it('starts, and warns, with a deny for a client that is like none registered', async () => {
  const policy = policyText([{ ...NO_CONDITIONS, who: { client: 'retired' } }]);
  const gateway = await startTestGateway({ upstream: upstream.url, policy });
  await gateway.close();
  expect(JSON.stringify(gateway.logLines())).toContain('retired');
});

it('serve exits 2 on a deny that misspells a client', async () => {
  const policy = policyText([{ ...NO_CONDITIONS, who: { client: 'reserch' } }]);
  const { code, stderr } = await runCli([
    'serve',
    '--config',
    writeGatewayFiles({ upstream: upstream.url, policy }).configFile,
  ]);
  expect([code, stderr]).toEqual([2, expect.stringMatching(/policy\.yaml:\d+: .*Did you mean "research"/)]);
});

describe('a shadow policy', () => {
  const differences = (gateway: { logLines(): any[] }) =>
    gateway.logLines().filter((line) => 'shadow' in line && 'active' in line);
  const HIDE_NAME = { id: 'no-name', effect: 'hide', resources: ['Patient'], fields: ['name'] };

  it.each([
    ['refuse a request', [NO_CONDITIONS], 'Condition/c1', { shadow: 'deny', shadowRule: 'no-conditions' }],
    ['refuse a resource', [NO_RESTRICTED], 'Condition/c2', { shadow: 'deny', shadowRule: 'restricted' }],
    ['drop a match', [NO_RESTRICTED], 'Condition?patient=p1', { shadow: 'deny', shadowRule: 'restricted' }],
    ['hide a field', [HIDE_NAME], 'Patient/p1', { on: 'hidden', shadow: 'name' }],
  ])('that would %s logs that, and changes no answer', async (_what, rules, path, logged) => {
    const { gateway, app, metric } = await start({ policy: OPEN, shadowPolicy: policyText([ALLOW_ALL, ...rules]) });
    const resources = (body: any) => body.entry?.map(({ resource }: any) => resource) ?? body;
    const { status, body, headers } = await app.get(path);
    expect([status, resources(body)]).toEqual([200, resources(await (await fetch(`${upstream.url}/${path}`)).json())]);
    await expect
      .poll(() => differences(gateway))
      .toMatchObject([{ ...logged, requestId: headers.get('x-request-id') }]);
    expect(await metric('shadow_differences_total')).toBe(1);
    expect(JSON.stringify(gateway.logLines())).not.toContain('Okafor');
  });

  it('that would allow more opens nothing, and is silent where it agrees', async () => {
    const active = policyText([ALLOW_ALL, NO_RESTRICTED, { ...NO_CONDITIONS, actions: ['delete'] }]);
    const { gateway, app } = await start({ policy: active, shadowPolicy: OPEN });
    expect([await app.status('Patient/p1'), await app.status('Condition/none')]).toEqual([200, 404]);
    expect(await app.status('Condition/c2')).toBe(404);
    expect((await app.send('DELETE', 'Condition/c1')).status).toBe(403);
    await expect
      .poll(() => differences(gateway))
      .toMatchObject([
        { active: 'deny', shadow: 'allow', rule: 'restricted' },
        { active: 'deny', shadow: 'allow', rule: 'no-conditions' },
      ]);
    expect(await app.status('Condition/c1')).toBe(200);
  });

  it('is reloaded too, and a broken one disturbs nothing', async () => {
    const { gateway, app, metric } = await start({ policy: OPEN, shadowPolicy: OPEN });
    writeFileSync(join(gateway.dir, 'shadow.yaml'), 'rules: [');
    await expect.poll(() => metric('policy_last_reload_successful{set="shadow"}')).toBe(0);
    expect([await metric('policy_last_reload_successful{set="active"}'), await app.status('Condition/c1')]).toEqual([
      1, 200,
    ]);
    writeFileSync(join(gateway.dir, 'shadow.yaml'), CLOSED);
    await expect.poll(() => metric('policy_last_reload_successful{set="shadow"}')).toBe(1);
    expect(await app.status('Condition/c1')).toBe(200);
    await expect.poll(() => differences(gateway)).toHaveLength(1);
  });
});
