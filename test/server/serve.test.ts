import { readdirSync, readFileSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { runCli, serveCli, spawnCli, spawnTestGateway } from '../support/cli.ts';
import { scratchFolder } from '../support/folders.ts';
import { writeGatewayFiles } from '../support/gateway-files.ts';
import { appClient, EHR } from '../support/launch.ts';
import { available } from '../support/prerequisites.ts';
import { hapiUrl } from '../upstreams/hapi.ts';
import { gatewayFor, jsonOf, nextLink, startValve, statusOf, useClinic, VISIT } from './clinic.ts';

const clinic = useClinic();

async function killedAfterwards<T extends { stop(signal: 'SIGKILL'): Promise<unknown> }>(
  starting: Promise<T>,
): Promise<T> {
  const running = await starting;
  onTestFinished(async () => void (await running.stop('SIGKILL')));
  return running;
}

async function servesWithNoFile(upstream: string) {
  const cwd = scratchFolder();
  const gateway = await killedAfterwards(serveCli(['--upstream', upstream, '--port', '0'], { cwd }));
  await expect.poll(() => gateway.output.stdout).toContain(`FHIR base   http://127.0.0.1:${gateway.port}/fhir\n`);
  expect(gateway.output.stdout).toContain(`smart-gateway init --upstream ${upstream}`);
  expect((await jsonOf(gateway.fhir(undefined, 'metadata'))).resourceType).toBe('CapabilityStatement');
  expect(await statusOf(gateway.fhir(undefined, 'Patient'))).toBe(401);

  const data = join(cwd, 'data');
  expect(readdirSync(data)).toEqual(expect.arrayContaining(['store.sqlite', 'store.sqlite-wal']));
  for (const name of ['.', ...readdirSync(data)]) expect(statSync(join(data, name)).mode & 0o077, name).toBe(0);
  const { code, stderr } = await gateway.stop('SIGINT');
  expect(code).toBe(0);
  for (const line of stderr.trimEnd().split('\n')) expect(JSON.parse(line)).toHaveProperty('msg');
}

describe('serve', () => {
  it('starts with no file, and prints the FHIR base and what to do next', () => servesWithNoFile(clinic.url));

  it('runs on environment variables alone, with a secret from a file', async () => {
    const cwd = scratchFolder();
    writeFileSync(join(cwd, 'secret'), `${EHR.secret}\n`);
    const env = {
      SMART_GATEWAY_UPSTREAM_URL: clinic.url,
      SMART_GATEWAY_LISTEN_PORT: '0',
      SMART_GATEWAY_EHRS: `[{ id: ${EHR.id}, secret: \${file:secret} }]`,
      SMART_GATEWAY_CLIENTS: JSON.stringify([appClient('app')]),
    };
    const gateway = await killedAfterwards(serveCli([], { cwd, env }));
    expect(await statusOf(gateway.fhir(await gateway.launch(VISIT), 'Patient/p1'))).toBe(200);
  });

  it('keeps its keys, tokens and links across a restart', async () => {
    const setup = { upstream: clinic.url, config: { publicUrl: 'https://gateway.example' } };
    const first = await gatewayFor(setup);
    const tokens = await first.launch(VISIT);
    const keys = await jsonOf(fetch(`${first.directUrl}/jwks`));
    const link = nextLink(await jsonOf(first.fhir(tokens, 'Observation?_count=2')));
    await first.close();

    const second = await gatewayFor({ ...setup, dir: first.dir });
    expect(await jsonOf(fetch(`${second.directUrl}/jwks`))).toEqual(keys);
    expect(await statusOf(second.fhir(tokens, link))).toBe(200);
  });
});

describe.runIf(available('java'))('serve in front of HAPI', () => {
  it('starts with no file', { timeout: 1_200_000 }, async () => servesWithNoFile(await hapiUrl()));
});

describe('the command', () => {
  it('gives its version and its help', async () => {
    const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
    expect(await runCli(['--version'])).toMatchObject({ code: 0, stdout: `${version}\n` });
    const help = await runCli(['--help']);
    expect(help.code).toBe(0);
    for (const name of ['serve', 'init', 'check', 'policy', 'keys'])
      expect(help.stdout).toMatch(new RegExp(`^  ${name} `, 'm'));
  });

  it.each([
    [['srve'], /unknown command 'srve'[^]*Did you mean serve/],
    [['serve', '--confg', 'a'], /unknown option '--confg'/],
    [['serve'], /there is no configuration/],
    [['serve', '--config', 'gone.yaml'], /^gone.yaml: does not exist.\n$/],
    [['serve', '--upstream', 'localhost:8090'], /^--upstream: upstream.url: must be an absolute http/],
    [['keys', 'rotate', '--after', '0'], /5 or more/],
  ])('exits 2 for %j', async (args, message) => {
    expect(await runCli(args, { cwd: scratchFolder() })).toEqual({
      code: 2,
      stdout: '',
      stderr: expect.stringMatching(message),
    });
  });

  it('exits 2 for a bad config, with its file, line and key', async () => {
    const cwd = scratchFolder();
    writeFileSync(join(cwd, 'gateway.yaml'), `upstream:\n  url: ${clinic.url}\nlisten:\n  prot: 80\n`);
    expect(await runCli(['serve', '--config', 'gateway.yaml'], { cwd })).toMatchObject({
      code: 2,
      stderr: 'gateway.yaml:4: listen.prot: is not a known key. Did you mean "port"?\n',
    });
  });

  it('exits 2 for a bad policy, without waiting for the upstream where it need not', async () => {
    const valve = await startValve(clinic.url);
    const rule = 'version: 1\nrules:\n  - { id: a, effect: deny, resources: [Obsrvation] }\n';
    const serve = (policy: string, upstream = {}) =>
      runCli([
        'serve',
        '--config',
        writeGatewayFiles({ upstream: valve.url, policy, config: { upstream } }).configFile,
      ]);
    const refused = { code: 2, stderr: expect.stringMatching(/policy.yaml:3: rules\[0\]/) };

    expect(await serve(rule)).toMatchObject(refused);
    valve.state = 'down';
    expect(await serve(rule.replace('deny', 'dny'))).toMatchObject(refused);
    expect(await serve(rule, { fhirVersion: 'R4' })).toMatchObject(refused);
  });

  it('exits 1 with one line when the port is in use', async () => {
    const { port } = new URL(clinic.url);
    expect(await runCli(['serve', '--upstream', clinic.url, '--port', port], { cwd: scratchFolder() })).toMatchObject({
      code: 1,
      stderr: `Cannot listen on 127.0.0.1 port ${port}: the port is in use. Stop what holds it, or change listen.port.\n`,
    });
  });
});

describe('signals', () => {
  it('SIGTERM refuses new connections, lets a request in flight finish, and exits 0', async () => {
    const valve = await startValve(clinic.url);
    const gateway = await killedAfterwards(spawnTestGateway({ upstream: valve.url, config: { shutdownSeconds: 120 } }));
    const tokens = await gateway.launch(VISIT);
    valve.state = 'holding';
    const answer = gateway.fhir(tokens, 'Patient/p1');
    await expect.poll(valve.held).toBe(1);

    const exited = gateway.stop();
    await gateway.logged('Stopping');
    await expect.poll(() => statusOf(fetch(`${gateway.url}/readyz`)).catch(() => 'refused')).toBe('refused');
    valve.open();
    expect((await jsonOf(answer)).id).toBe('p1');
    expect((await exited).code).toBe(0);
    expect(gateway.auditRecords().at(-1)).toMatchObject({ event: 'fhir', status: 200 });
  });

  it('SIGTERM cuts off what is still in flight after shutdownSeconds', async () => {
    const valve = await startValve(clinic.url);
    const config = { shutdownSeconds: 0.2, limits: { upstreamTimeoutSeconds: 3600 } };
    const gateway = await killedAfterwards(spawnTestGateway({ upstream: valve.url, config }));
    const tokens = await gateway.launch(VISIT);
    valve.state = 'holding';
    const answer = gateway.fhir(tokens, 'Patient/p1').catch(() => 'cut off');
    await expect.poll(valve.held).toBe(1);
    expect((await gateway.stop()).code).toBe(0);
    expect(await answer).toBe('cut off');
    expect(gateway.auditRecords().at(-1)).toMatchObject({ event: 'fhir', resourceId: 'p1' });
  });

  it.each(['down', 'holding'] as const)('SIGTERM ends a gateway whose upstream is still %s', async (state) => {
    const valve = await startValve(clinic.url);
    valve.state = state;
    const files = writeGatewayFiles({ upstream: valve.url, config: { limits: { upstreamTimeoutSeconds: 3600 } } });
    const gateway = await killedAfterwards(spawnCli(['serve', '--config', files.configFile]));
    if (state === 'down') await gateway.logged('Waiting for the FHIR server');
    else await expect.poll(valve.held).toBe(1);
    expect((await gateway.stop()).code).toBe(0);
  });

  it('SIGHUP reloads the config and the policy, and reopens the audit file', async () => {
    const gateway = await killedAfterwards(spawnTestGateway({ upstream: clinic.url }));
    const tokens = await gateway.launch(VISIT);
    renameSync(gateway.auditFile, `${gateway.auditFile}.1`);
    gateway.child.kill('SIGHUP');
    await gateway.logged('Configuration reloaded');
    await expect.poll(() => gateway.output.stderr).toMatch(/policy reloaded/i);
    expect(await statusOf(gateway.fhir(tokens, 'Patient/p1'))).toBe(200);
    expect(gateway.auditRecords()).toMatchObject([{ event: 'fhir', status: 200 }]);
  });
});
