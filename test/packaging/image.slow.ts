import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { appClient, EHR, smartCalls } from '../support/launch.ts';
import { freePort } from '../support/ports.ts';
import { copyOfCheckout, run } from './checkout.ts';
import { followDockerfile } from './dockerfile.ts';
import {
  expectNothingOfDevelopment,
  expectPages,
  expectTablesAndPolicy,
  startServer,
  upstreamWithPatient,
} from './working-product.ts';

describe("the Dockerfile's steps", () => {
  it('give a gateway that runs on variables alone, passes its health check, and keeps its state in the volume', async () => {
    const { base, root, workdir, env: imageEnv, settings } = await followDockerfile(copyOfCheckout());
    expect([base, settings.USER, settings.EXPOSE]).toEqual([
      'node:24-slim',
      '1000:1000',
      imageEnv.SMART_GATEWAY_LISTEN_PORT,
    ]);

    const inRoot = (text: string) => (text.startsWith('/') ? join(root, text) : text);
    const execForm = (text = ''): string[] => JSON.parse(text.slice(text.indexOf('['))).map(inRoot);
    const home = inRoot(workdir);
    const port = await freePort();
    const url = `http://127.0.0.1:${port}`;
    const env = {
      ...Object.fromEntries(Object.entries(imageEnv).map(([name, value]) => [name, inRoot(value)])),
      // No container stands between this process and the network.
      SMART_GATEWAY_LISTEN_HOST: '127.0.0.1',
      SMART_GATEWAY_LISTEN_PORT: String(port),
      SMART_GATEWAY_UPSTREAM_URL: await upstreamWithPatient(),
      SMART_GATEWAY_EHRS: JSON.stringify([EHR]),
      SMART_GATEWAY_CLIENTS: JSON.stringify([appClient('app')]),
    };
    const execute = ([program, ...args]: string[]) => run(home, program!, args, env);
    const entrypoint = execForm(settings.ENTRYPOINT);
    const start = () => startServer(home, [...entrypoint, ...execForm(settings.CMD)], url, env);

    expectNothingOfDevelopment(home, join(home, 'node_modules'));
    await expectTablesAndPolicy(home, (...args) => execute([...entrypoint, ...args]));
    await expect(execute(execForm(settings.HEALTHCHECK))).rejects.toMatchObject({ code: 1 });

    const before = readdirSync(home);
    const first = await start();
    await execute(execForm(settings.HEALTHCHECK));
    await expectPages(url);
    const { launch, fhir } = smartCalls(url);
    const token = await launch({ user: 'Practitioner/dr1', patient: 'p1', scope: 'patient/*.rs' });
    expect(await first.stop()).toBe(0);

    const second = await start();
    expect([(await fhir(token, 'Patient/p1')).status, (await fhir(token, 'Patient/p2')).status]).toEqual([200, 404]);
    await second.stop();
    expect(readdirSync(inRoot(settings.VOLUME!))).toContain('audit.ndjson');
    expect(readdirSync(home)).toEqual(before);
  });
});
