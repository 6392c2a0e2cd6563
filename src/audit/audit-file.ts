import {
  closeSync,
  fstatSync,
  ftruncateSync,
  mkdirSync,
  openSync,
  readSync,
  statSync,
  writeSync,
  type Stats,
} from 'node:fs';
import { dirname } from 'node:path';

const RECORD_START = '{"time":"';
const LONGEST_MENDED_LINE = 1024 * 1024;
const NAME_CHECK_MS = 1000;
const OTHER_WRITER_MS = 20;

/** Opens a file for appending that only its owner can read, and makes its folder. */
export function openPrivately(path: string): number {
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  return openSync(path, 'a', 0o600);
}

/** A write can stop short, as when the disk fills. The next one then gives the reason. */
export function writeAll(descriptor: number, bytes: Buffer): void {
  for (let done = 0; done < bytes.length;) done += writeSync(descriptor, bytes, done);
}

/** An append-only file of whole lines. It opens itself when needed, so a failure lasts only as long as its cause. */
export class AuditFile {
  readonly #path: string;
  readonly #onTornLine: (bytes: number) => void;
  #descriptor: number | undefined;
  #nameCheckedAt = 0;

  constructor(path: string, onTornLine: (bytes: number) => void) {
    this.#path = path;
    this.#onTornLine = onTornLine;
  }

  open(): number {
    if (this.#descriptor !== undefined) return this.#descriptor;
    const descriptor = openPrivately(this.#path);
    try {
      this.#mendLastLine(descriptor);
    } catch (error) {
      closeSync(descriptor);
      throw error;
    }
    return (this.#descriptor = descriptor);
  }

  append(lines: Buffer): void {
    try {
      this.#followName();
      writeAll(this.open(), lines);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  close(): void {
    const descriptor = this.#descriptor;
    this.#descriptor = undefined;
    if (descriptor !== undefined) closeSync(descriptor);
  }

  /** Without this, a file that was moved or deleted with no signal would go on swallowing records. */
  #followName(): void {
    const now = performance.now();
    if (this.#descriptor === undefined || now - this.#nameCheckedAt < NAME_CHECK_MS) return;
    this.#nameCheckedAt = now;
    if (statSync(this.#path, { throwIfNoEntry: false })?.ino !== fstatSync(this.#descriptor).ino) this.close();
  }

  /** Half a record was never acknowledged, and would stop a JSON reader. Any other text is kept, and its line ended. */
  #mendLastLine(descriptor: number): void {
    const stats = fstatSync(descriptor);
    const tail = unfinishedLine(this.#path, stats);
    if (tail.length === 0) return;
    // Another process, such as the server beside a `revoke` command, may be in the middle of its write.
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, OTHER_WRITER_MS);
    if (fstatSync(descriptor).size !== stats.size) return;
    if (isHalfRecord(tail.toString()) && truncated(descriptor, stats.size - tail.length)) this.#onTornLine(tail.length);
    else writeAll(descriptor, Buffer.from('\n'));
  }
}

function unfinishedLine(path: string, stats: Stats): Buffer {
  if (!stats.isFile() || stats.size === 0) return Buffer.alloc(0);
  const tail = Buffer.alloc(Math.min(stats.size, LONGEST_MENDED_LINE));
  const reader = openSync(path, 'r');
  try {
    readSync(reader, tail, 0, tail.length, stats.size - tail.length);
    return tail.subarray(tail.lastIndexOf('\n') + 1);
  } finally {
    closeSync(reader);
  }
}

function isHalfRecord(text: string): boolean {
  try {
    JSON.parse(text);
    return false;
  } catch {
    return text.startsWith(RECORD_START) || RECORD_START.startsWith(text);
  }
}

/** False on a file that the system keeps append-only. */
function truncated(descriptor: number, size: number): boolean {
  try {
    ftruncateSync(descriptor, size);
    return true;
  } catch {
    return false;
  }
}
