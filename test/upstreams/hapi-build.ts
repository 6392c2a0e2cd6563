import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const run = promisify(execFile);
const project = fileURLToPath(new URL('hapi', import.meta.url));
const cache = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'smart-gateway');

/** Builds the Maven project once for each state of its sources, outside the checkout, and returns the class path. */
export async function hapiClassPath(): Promise<string> {
  const built = buildFolder();
  if (!existsSync(built)) await build(built);
  return [join(built, 'upstream.jar'), join(built, 'dependency', '*')].join(delimiter);
}

/** The JSON that Definitions.java writes for a FHIR version. It is kept beside the build. */
export async function hapiDefinitions(version: string): Promise<string> {
  const classPath = await hapiClassPath();
  const file = join(buildFolder(), `definitions-${version}.json`);
  if (!existsSync(file)) {
    const draft = `${file}.${process.pid}`;
    await run('java', ['-XX:TieredStopAtLevel=1', '-cp', classPath, 'upstream.Definitions', version, draft]);
    renameSync(draft, file);
  }
  return readFileSync(file, 'utf8');
}

function buildFolder(): string {
  return join(cache, `hapi-${sourceHash()}`);
}

function sourceHash(): string {
  const hash = createHash('sha256');
  for (const file of [join(project, 'pom.xml'), ...filesUnder(join(project, 'src'))]) {
    hash.update(`${relative(project, file)}\0`).update(readFileSync(file));
  }
  return hash.digest('hex').slice(0, 16);
}

function filesUnder(folder: string): string[] {
  return readdirSync(folder, { withFileTypes: true })
    .flatMap((entry) => (entry.isDirectory() ? filesUnder(join(folder, entry.name)) : [join(folder, entry.name)]))
    .sort();
}

async function build(destination: string): Promise<void> {
  mkdirSync(cache, { recursive: true });
  const scratch = mkdtempSync(join(cache, 'building-'));
  try {
    cpSync(join(project, 'pom.xml'), join(scratch, 'pom.xml'));
    cpSync(join(project, 'src'), join(scratch, 'src'), { recursive: true });
    await run('mvn', ['--batch-mode', '--quiet', 'package'], { cwd: scratch, maxBuffer: 2 ** 26 });
    renameSync(join(scratch, 'target'), destination);
  } catch (error) {
    // Another process may have finished the same build first.
    if (existsSync(destination)) return;
    const { stdout = '', message } = error as Error & { stdout?: string };
    throw new Error(`Maven could not build ${project}: ${message}\n${stdout.slice(-4000)}`, { cause: error });
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}
