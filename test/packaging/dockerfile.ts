import { cpSync, existsSync, mkdirSync, readFileSync, statSync } from 'node:fs';
import { basename, join, posix } from 'node:path';
import { scratchFolder } from '../support/folders.ts';
import { run } from './checkout.ts';

/** One stage, with a folder in place of its file system. */
export interface Stage {
  base: string;
  root: string;
  workdir: string;
  env: Record<string, string>;
  /** The arguments of the instructions that only describe the image, such as USER and CMD. */
  settings: Record<string, string>;
}

/** The build context as .dockerignore leaves it. It knows the one form that file has: all out, then some let in. */
function contextOf(checkout: string): string {
  const [first, ...rest] = meaningfulLines(join(checkout, '.dockerignore'));
  if (first !== '*' || !rest.every((line) => /^![\w./-]+$/.test(line))) throw new Error('Unknown .dockerignore form');
  const context = scratchFolder();
  for (const line of rest) cpSync(join(checkout, line.slice(1)), join(context, line.slice(1)), { recursive: true });
  return context;
}

function meaningfulLines(file: string): string[] {
  const lines = readFileSync(file, 'utf8').replaceAll('\\\n', ' ').split('\n');
  return lines.map((line) => line.trim()).filter((line) => line !== '' && !line.startsWith('#'));
}

function copy(words: string[], stage: Stage, context: string, stages: Map<string, Stage>): void {
  const from = words.find((word) => word.startsWith('--from='))?.slice('--from='.length);
  const sources = words.filter((word) => !word.startsWith('--'));
  const destination = sources.pop()!;
  const target = join(stage.root, posix.resolve(stage.workdir, destination));
  for (const name of sources) {
    const source = join(from ? stages.get(from)!.root : context, name);
    const intoFolder = !statSync(source).isDirectory() && (destination.endsWith('/') || existsSync(target));
    cpSync(source, intoFolder ? join(target, basename(name)) : target, { recursive: true, verbatimSymlinks: true });
  }
}

/** Carries out the Dockerfile's steps with this machine's Node, and gives the last stage. An unknown step throws. */
export async function followDockerfile(checkout: string): Promise<Stage> {
  const context = contextOf(checkout);
  const stages = new Map<string, Stage>();
  let stage!: Stage;
  for (const line of meaningfulLines(join(checkout, 'Dockerfile'))) {
    const [instruction = '', ...words] = line.split(/\s+/);
    if (instruction === 'FROM') {
      stage = { base: words[0]!, root: scratchFolder(), workdir: '/', env: {}, settings: {} };
      stages.set(words[2] ?? '', stage);
    } else if (instruction === 'WORKDIR') {
      stage.workdir = posix.resolve(stage.workdir, words[0]!);
      mkdirSync(join(stage.root, stage.workdir), { recursive: true });
    } else if (instruction === 'COPY') copy(words, stage, context, stages);
    else if (instruction === 'RUN')
      await run(join(stage.root, stage.workdir), 'sh', ['-c', words.join(' ')], stage.env);
    else if (instruction === 'ENV')
      Object.assign(stage.env, Object.fromEntries(words.map((word) => word.split(/=(.*)/))));
    else if (/^(USER|VOLUME|EXPOSE|HEALTHCHECK|ENTRYPOINT|CMD)$/.test(instruction)) {
      stage.settings[instruction] = words.join(' ');
    } else throw new Error(`The test cannot carry out: ${line}`);
  }
  return stage;
}
