import { execFileSync, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { freePort } from './ports.ts';

export interface TestRedis {
  url: string;
  /** Runs one command and gives its output. */
  command(...words: string[]): string;
  /** Kills it. What it had acknowledged is there again after `start`. */
  kill(): Promise<void>;
  start(): Promise<void>;
  /** It keeps its connections and accepts new ones, but answers nothing until `thaw`. */
  freeze(): void;
  thaw(): void;
  close(): Promise<void>;
}

/** A real `redis-server` of its own, on loopback. */
export async function startRedis({ password }: { password?: string } = {}): Promise<TestRedis> {
  const dir = mkdtempSync(join(tmpdir(), 'smart-gateway-redis-'));
  const port = String(await freePort());
  const settings = ['--bind', '127.0.0.1', '--port', port, '--dir', dir, '--save', '', '--appendonly', 'yes'];
  // Otherwise Redis holds back its latest writes while the disk is busy, and `kill` loses them.
  settings.push('--appendfsync', 'always');
  if (password) settings.push('--requirepass', password);
  let child: ChildProcess;
  const killNow = () => void child.kill('SIGKILL');
  process.once('exit', killNow);

  const redis: TestRedis = {
    url: `redis://${password ? `:${encodeURIComponent(password)}@` : ''}127.0.0.1:${port}`,
    command: (...words) =>
      execFileSync('redis-cli', ['-h', '127.0.0.1', '-p', port, ...words], {
        encoding: 'utf8',
        env: password ? { ...process.env, REDISCLI_AUTH: password } : process.env,
      }).trim(),
    start: () =>
      new Promise((resolve, reject) => {
        let output = '';
        child = spawn('redis-server', settings, { stdio: ['ignore', 'pipe', 'inherit'] });
        child.stdout!.on('data', (chunk) => (output += chunk).includes('Ready to accept connections') && resolve());
        child.once('error', reject).once('exit', () => reject(new Error(`redis-server stopped:\n${output}`)));
      }),
    async kill() {
      if (child.kill('SIGKILL')) await once(child, 'exit');
    },
    freeze: () => void child.kill('SIGSTOP'),
    thaw: () => void child.kill('SIGCONT'),
    async close() {
      await redis.kill();
      process.off('exit', killNow);
      rmSync(dir, { recursive: true, force: true });
    },
  };
  await redis.start();
  return redis;
}
