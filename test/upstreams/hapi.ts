import { spawn } from 'node:child_process';
import { closeSync, existsSync, mkdirSync, mkdtempSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { runDirectory, runOwner } from '../support/run-directory.ts';
import { hapiClassPath } from './hapi-build.ts';

export const HAPI_VERSIONS = ['DSTU2', 'STU3', 'R4', 'R4B', 'R5'] as const;
export type HapiVersion = (typeof HAPI_VERSIONS)[number];

export interface RunningHapi {
  /** The FHIR base. */
  url: string;
  pid: number;
  close(): Promise<void>;
}

export interface HapiOptions {
  /** `start` gives up the optimizing compiler to boot sooner. A benchmark wants `throughput`. */
  tunedFor?: 'start' | 'throughput';
  /** The server ends when this process does. With `null` it runs until it is stopped. */
  owner?: number | null;
}

const START_DEADLINE_MS = 15 * 60_000;
const JVM_FLAGS = {
  start: ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-XX:ReservedCodeCacheSize=200m', '-Xmn256m'],
  throughput: ['-XX:+UseParallelGC'],
};

/** Starts an empty HAPI FHIR JPA server on a free loopback port. */
export async function startHapi(version: HapiVersion = 'R4', options: HapiOptions = {}): Promise<RunningHapi> {
  const folder = mkdtempSync(join(tmpdir(), 'smart-gateway-hapi-'));
  const close = async (): Promise<void> => {
    stop(folder);
    rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
  };
  try {
    await launch(version, folder, options);
    return { url: await waitForUrl(folder), pid: pidIn(folder)!, close };
  } catch (error) {
    await close();
    throw error;
  }
}

/**
 * The FHIR base of the one server of this version that all workers of the test run share. It starts on first use.
 * HAPI_R4_URL and its like name a running server to use instead. Tests add data to it and must not expect it empty.
 */
export async function hapiUrl(version: HapiVersion = 'R4'): Promise<string> {
  const running = process.env[`HAPI_${version}_URL`];
  if (running) return running.replace(/\/+$/, '');
  const folder = sharedFolder(runDirectory(), version);
  if (claim(folder)) {
    await launch(version, folder, { owner: runOwner() }).catch((error: Error) => {
      writeFileSync(join(folder, 'failure'), error.message);
    });
  }
  return waitForUrl(folder);
}

export function stopSharedHapis(directory: string): void {
  for (const version of HAPI_VERSIONS) stop(sharedFolder(directory, version));
}

function sharedFolder(directory: string, version: HapiVersion): string {
  return join(directory, `hapi-${version}`);
}

function claim(folder: string): boolean {
  try {
    mkdirSync(folder);
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EEXIST') return false;
    throw error;
  }
}

async function launch(version: HapiVersion, folder: string, options: HapiOptions): Promise<void> {
  const { tunedFor = 'start', owner = process.pid } = options;
  const jvm = [...JVM_FLAGS[tunedFor], '-Xms768m', '-Xmx3g', '-cp', await hapiClassPath()];
  const log = openSync(join(folder, 'log'), 'a');
  // Detached, because the worker that starts a shared server ends long before the run does.
  const child = spawn('java', [...jvm, 'upstream.Main', version, folder, ...(owner === null ? [] : [String(owner)])], {
    detached: true,
    stdio: ['ignore', log, log],
  });
  closeSync(log);
  await new Promise((resolve, reject) => child.once('spawn', resolve).once('error', reject));
  writeFileSync(join(folder, 'pid'), String(child.pid));
  child.unref();
}

async function waitForUrl(folder: string): Promise<string> {
  for (const deadline = Date.now() + START_DEADLINE_MS; Date.now() < deadline; await sleep(200)) {
    const failure = textIn(folder, 'failure');
    if (failure) throw new Error(failure);
    const pid = pidIn(folder);
    if (pid && !signal(pid, 0)) throw new Error(`HAPI has stopped:\n${textIn(folder, 'log').slice(-6000)}`);
    const url = textIn(folder, 'url');
    if (url) return url;
  }
  throw new Error(`HAPI did not start in time:\n${textIn(folder, 'log').slice(-6000)}`);
}

function stop(folder: string): void {
  const pid = pidIn(folder);
  // The database is in memory, so there is nothing to shut down in order.
  if (pid) signal(pid, 'SIGKILL');
}

function signal(pid: number, name: 'SIGKILL' | 0): boolean {
  try {
    return process.kill(pid, name);
  } catch {
    return false;
  }
}

function pidIn(folder: string): number | undefined {
  return Number(textIn(folder, 'pid')) || undefined;
}

function textIn(folder: string, name: string): string {
  return existsSync(join(folder, name)) ? readFileSync(join(folder, name), 'utf8') : '';
}
