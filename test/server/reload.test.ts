import { mkdirSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { hashPassword } from '../../src/auth/login/password.ts';
import { scratchFolder } from '../support/folders.ts';
import { appClient, EHR, type TestGateway } from '../support/gateway.ts';
import { gatewayFor, jsonOf, statusOf, useClinic, VISIT } from './clinic.ts';

const clinic = useClinic();

const launches = (gateway: TestGateway, client: string) =>
  gateway.launch({ ...VISIT, client }).then(
    () => true,
    () => false,
  );

describe('an edit of the configuration', () => {
  it('admits an added client, and ends the tokens of a removed one alone', async () => {
    const gateway = await gatewayFor({ upstream: clinic.url });
    const kept = await gateway.launch(VISIT);
    const removed = await gateway.launch({ ...VISIT, client: 'research' });
    expect(await statusOf(gateway.fhir(removed, 'Patient/p1'))).toBe(200);
    expect(await launches(gateway, 'newcomer')).toBe(false);

    gateway.writeConfig({ clients: [appClient('app'), appClient('newcomer')] });
    await expect.poll(() => launches(gateway, 'newcomer')).toBe(true);
    expect(await statusOf(gateway.fhir(removed, 'Patient/p1'))).toBe(401);
    expect(await statusOf(gateway.fhir(kept, 'Patient/p1'))).toBe(200);
  });

  it('offers a standalone launch once there is a user to log in', async () => {
    const gateway = await gatewayFor({ upstream: clinic.url });
    const capabilities = async () =>
      (await jsonOf(gateway.fhir(undefined, '.well-known/smart-configuration'))).capabilities;
    expect(await capabilities()).not.toContain('launch-standalone');
    gateway.writeConfig({ users: [{ id: 'ann', passwordHash: await hashPassword('correct horse battery') }] });
    await expect.poll(capabilities).toContain('launch-standalone');
  });

  it('leaves the old settings in force while it is broken, and says so in the log and the metrics', async () => {
    const gateway = await gatewayFor({ upstream: clinic.url, config: { metrics: { port: 0 } } });
    gateway.writeConfig({ clients: [appClient('newcomer', { consnt: 'skip' })] });
    await expect.poll(gateway.metrics).toContain('smart_gateway_config_last_reload_successful 0');
    expect(gateway.logLines()).toContainEqual(
      expect.objectContaining({
        level: 'error',
        problems: [expect.stringMatching(/gateway.yaml:\d+: clients\[0\].consnt/)],
      }),
    );
    expect([await launches(gateway, 'app'), await launches(gateway, 'newcomer')]).toEqual([true, false]);

    rmSync(gateway.configFile);
    await expect.poll(gateway.metrics).toContain('smart_gateway_config_reloads_total{result="failure"} 2');
    gateway.writeConfig({ clients: [appClient('newcomer')] });
    await expect.poll(gateway.metrics).toContain('smart_gateway_config_last_reload_successful 1');
    expect(await launches(gateway, 'newcomer')).toBe(true);
  });

  it('is told apart from one that needs a restart', async () => {
    const gateway = await gatewayFor({ upstream: clinic.url });
    gateway.writeConfig({ limits: { count: 5 }, clients: [] });
    await expect.poll(gateway.logLines).toContainEqual(expect.objectContaining({ level: 'warn', keys: ['limits'] }));
  });

  it('brings in a policy that was refused for naming a client before it was registered', async () => {
    const allow = '{ id: all, effect: allow, resources: ["*"], actions: [read], patients: any }';
    const gateway = await gatewayFor({
      upstream: clinic.url,
      policy: `version: 1\nrules: [${allow}]`,
      config: { metrics: { port: 0 } },
    });
    gateway.writePolicy(`version: 1\nrules: [${allow}, { id: no, effect: deny, who: { client: [apps] } }]`);
    await expect.poll(gateway.metrics).toContain('policy_last_reload_successful{set="active"} 0');
    gateway.writeConfig({ clients: [appClient('app'), appClient('apps')] });
    await expect.poll(gateway.metrics).toContain('policy_last_reload_successful{set="active"} 1');
  });

  it('is seen in a secret file that Kubernetes swaps behind a symbolic link', async () => {
    const mount = scratchFolder();
    const publish = (version: string, secret: string) => {
      mkdirSync(join(mount, version));
      writeFileSync(join(mount, version, 'ehr'), secret);
      symlinkSync(version, join(mount, '..next'));
      renameSync(join(mount, '..next'), join(mount, '..data'));
    };
    publish('..1', 'an earlier secret');
    symlinkSync('..data/ehr', join(mount, 'ehr'));
    const gateway = await gatewayFor({
      upstream: clinic.url,
      config: { ehrs: [{ ...EHR, secret: `\${file:${mount}/ehr}` }] },
    });
    expect(readFileSync(gateway.configFile, 'utf8')).not.toContain(EHR.secret);
    expect(await launches(gateway, 'app')).toBe(false);
    publish('..2', EHR.secret);
    await expect.poll(() => launches(gateway, 'app')).toBe(true);
  });
});
