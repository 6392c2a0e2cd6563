import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { dirname } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { listen, stop } from '../../demo/listen.ts';

describe('npm run demo, with its usual port taken', () => {
  const squatter = createServer((_req, res) => res.end('someone else'));
  let child: ReturnType<typeof spawn>;
  let output = '';
  const printed = (label: string) => new RegExp(`${label} +(\\S+)`).exec(output)![1]!;
  const post = (path: string, body: unknown, type = 'application/json') =>
    fetch(`${printed('Open')}/api/${path}`, {
      method: 'POST',
      headers: { 'content-type': type },
      body: JSON.stringify(body),
    });

  beforeAll(async () => {
    await listen(squatter, 4000);
    // In a process group of its own, so that it can be interrupted as a terminal does it.
    child = spawn('npm', ['run', 'demo'], { detached: true });
    await new Promise<void>((resolve, reject) => {
      child.stderr!.on('data', (chunk) => (output += chunk));
      child.stdout!.on('data', (chunk) => (output += chunk).includes('Ctrl-C') && resolve());
      child.on('close', () => reject(new Error(`The demo ended:\n${output}`)));
    });
  });
  afterAll(async () => {
    if (child.exitCode === null && child.signalCode === null) process.kill(-child.pid!, 'SIGTERM');
    await stop(squatter);
  });

  it('prints the address of a working EHR, and of a gateway that wants a token', async () => {
    expect(await (await fetch(printed('Open'))).text()).toContain('Growth Chart');
    expect((await fetch(`${printed('FHIR base')}/metadata`)).status).toBe(200);
    expect((await fetch(`${printed('FHIR base')}/Patient/maya`)).status).toBe(401);
  });

  it('launches an app that is on another site and has the real fhirclient', async () => {
    const url = new URL(((await (await post('launch', { patient: 'maya' })).json()) as any).url);
    expect(url.searchParams.get('iss')).toBe(printed('FHIR base'));
    expect(url.hostname).not.toBe(new URL(printed('Open')).hostname);
    const library = readFileSync('node_modules/fhirclient/build/fhir-client.pure.min.js', 'utf8');
    expect((await (await fetch(new URL('fhir-client.js', url))).text()) === library).toBe(true);
  });

  it('refuses bad input to the EHR, and serves nothing but its pages', async () => {
    expect((await post('launch', { patient: 'not an id' })).status).toBe(400);
    expect((await post('switches', { id: 'unknown', on: true })).status).toBe(400);
    expect((await post('switches', { id: 'read-only', on: true }, 'text/plain')).status).toBe(415);
    expect((await fetch(`${printed('Open')}/..%2fstart.ts`)).status).toBe(404);
  });

  it('keeps edits by hand when a switch writes the policy, and leaves a broken file alone', async () => {
    const file = printed('Policy');
    writeFileSync(file, `# my note\n${readFileSync(file, 'utf8')}`);
    expect((await post('switches', { id: 'read-only', on: true })).status).toBe(200);
    expect(readFileSync(file, 'utf8')).toMatch(/# my note.*id: read-only/s);

    writeFileSync(file, 'rules: [');
    expect((await post('switches', { id: 'read-only', on: false })).status).toBe(409);
    expect(readFileSync(file, 'utf8')).toBe('rules: [');
  });

  it('stops its servers and deletes its folder on Ctrl-C', async () => {
    process.kill(-child.pid!, 'SIGINT');
    await once(child, 'close');
    expect(existsSync(dirname(printed('Policy')))).toBe(false);
    await expect(fetch(printed('Open'))).rejects.toThrow();
  });
});
