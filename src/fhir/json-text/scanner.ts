/**
 * Checks JSON text in one pass and notes where its upper values lie, so that checked bytes can be passed on without
 * being parsed and written again. It accepts what `JSON.parse` accepts, except for a key that an object has twice:
 * two readers could disagree on which of them counts.
 */

/** The slots of one value on the tape. A value's children follow it, and `AFTER` is where they end. */
export const KEY_HASH = 0;
export const KEY_START = 1;
export const START = 2;
export const END = 3;
export const AFTER = 4;
export const SLOTS = 5;

const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const COMMA = 0x2c;
const COLON = 0x3a;
const OPEN_OBJECT = 0x7b;
const CLOSE_OBJECT = 0x7d;
const OPEN_ARRAY = 0x5b;
const CLOSE_ARRAY = 0x5d;
/** Up to here a new key is compared with each earlier one. A wider object gets a set, to stay linear. */
const FEW_KEYS = 48;

export class JsonError extends Error {
  constructor(
    message: string,
    readonly tooDeep = false,
  ) {
    super(message);
  }
}

export function hashKey(key: string): number {
  let hash = 0;
  for (const byte of Buffer.from(key)) hash = (Math.imul(hash, 31) + byte) & 0x3fffffff;
  return hash;
}

export class Scanner {
  readonly tape: number[] = [];
  private position = 0;
  private depth = 0;
  /** For each open container: its place on the tape, and where its keys begin (-1 for an array). */
  private readonly openNodes: number[] = [];
  private readonly firstKeys: number[] = [];
  private readonly keyHashes: number[] = [];
  private readonly keyStarts: number[] = [];
  private keyCount = 0;
  private wideObjects: Map<number, Set<string>> | undefined;

  constructor(
    private readonly bytes: Buffer,
    private readonly tapeDepth: number,
    private readonly maxDepth: number,
  ) {}

  /** Scans about `budget` more bytes. True once the text has ended. */
  advance(budget: number): boolean {
    const { bytes, tape, tapeDepth, openNodes, firstKeys, keyHashes, keyStarts } = this;
    const pause = this.position + budget;
    let { position: at, depth, keyCount } = this;
    let firstKey = depth === 0 ? -1 : firstKeys[depth - 1]!;

    while (at <= pause) {
      let byte = bytes[at]!;
      if (byte <= 0x20) byte = bytes[(at = skipSpace(bytes, at))]!;
      const keyStart = at;
      let hash = 0;
      if (firstKey >= 0) {
        if (byte !== QUOTE) throw unexpected(bytes, at);
        while ((byte = bytes[++at]!) > QUOTE && byte !== BACKSLASH) hash = (Math.imul(hash, 31) + byte) & 0x3fffffff;
        if (byte === QUOTE) at++;
        else {
          at = endOfString(bytes, keyStart);
          hash = hashKey(decodeKey(bytes, keyStart));
        }
        if (keyCount - firstKey >= FEW_KEYS) this.noteKeyOfWideObject(firstKey, keyCount, keyStart);
        else {
          for (let other = firstKey; other < keyCount; other++) {
            if (keyHashes[other] === hash) refuseIfEqual(bytes, keyStarts[other]!, keyStart);
          }
        }
        keyHashes[keyCount] = hash;
        keyStarts[keyCount++] = keyStart;
        if (bytes[at] !== COLON && bytes[(at = skipSpace(bytes, at))] !== COLON) throw unexpected(bytes, at);
        byte = bytes[++at]!;
        if (byte <= 0x20) byte = bytes[(at = skipSpace(bytes, at))]!;
      }

      let node = -1;
      if (depth <= tapeDepth) node = tape.push(hash, keyStart, at, 0, 0) - SLOTS;

      if (byte === QUOTE) at = endOfString(bytes, at);
      else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) {
        if (depth >= this.maxDepth) throw new JsonError(`it is nested deeper than ${this.maxDepth} levels`, true);
        if (bytes[++at]! <= 0x20) at = skipSpace(bytes, at);
        if (bytes[at] !== (byte === OPEN_OBJECT ? CLOSE_OBJECT : CLOSE_ARRAY)) {
          openNodes[depth] = node;
          firstKeys[depth++] = firstKey = byte === OPEN_OBJECT ? keyCount : -1;
          continue;
        }
        at++;
      } else at = endOfScalar(bytes, at);

      // A value has ended, and with it perhaps the containers around it.
      for (;;) {
        if (node >= 0) {
          tape[node + END] = at;
          tape[node + AFTER] = tape.length;
        }
        if (depth === 0) {
          if ((at = skipSpace(bytes, at)) < bytes.length) throw unexpected(bytes, at);
          return true;
        }
        byte = bytes[at]!;
        if (byte <= 0x20) byte = bytes[(at = skipSpace(bytes, at))]!;
        if (byte === COMMA) break;
        if (byte !== (firstKey >= 0 ? CLOSE_OBJECT : CLOSE_ARRAY)) throw unexpected(bytes, at);
        at++;
        if (firstKey >= 0) {
          if (keyCount - firstKey > FEW_KEYS) this.wideObjects?.delete(firstKey);
          keyCount = firstKey;
        }
        node = openNodes[--depth]!;
        firstKey = depth === 0 ? -1 : firstKeys[depth - 1]!;
      }
      at++;
    }
    this.position = at;
    this.depth = depth;
    this.keyCount = keyCount;
    return false;
  }

  private noteKeyOfWideObject(firstKey: number, keyCount: number, keyStart: number): void {
    this.wideObjects ??= new Map();
    let keys = this.wideObjects.get(firstKey);
    if (!keys) {
      keys = new Set(this.keyStarts.slice(firstKey, keyCount).map((start) => decodeKey(this.bytes, start)));
      this.wideObjects.set(firstKey, keys);
    }
    const key = decodeKey(this.bytes, keyStart);
    if (keys.has(key)) throw repeatedKey(keyStart);
    keys.add(key);
  }
}

export function decodeKey(bytes: Buffer, start: number): string {
  return JSON.parse(bytes.toString('utf8', start, endOfString(bytes, start))) as string;
}

function refuseIfEqual(bytes: Buffer, earlier: number, later: number): void {
  if (decodeKey(bytes, earlier) === decodeKey(bytes, later)) throw repeatedKey(later);
}

function repeatedKey(at: number): JsonError {
  return new JsonError(`it has a duplicate key at byte ${at}`);
}

function unexpected(bytes: Buffer, at: number): JsonError {
  return new JsonError(at < bytes.length ? `it has an unexpected character at byte ${at}` : 'it ends too early');
}

function skipSpace(bytes: Buffer, from: number): number {
  let at = from;
  for (; at < bytes.length; at++) {
    const byte = bytes[at];
    if (byte !== 0x20 && byte !== 0x0a && byte !== 0x0d && byte !== 0x09) break;
  }
  return at;
}

const ESCAPE = /^(?:["\\/bfnrt]|u[0-9a-fA-F]{4})/;

function endOfString(bytes: Buffer, start: number): number {
  for (let at = start + 1; ; at++) {
    const byte = bytes[at]!;
    if (byte > QUOTE) {
      if (byte !== BACKSLASH) continue;
      const escaped = bytes[++at];
      if (escaped !== QUOTE && !ESCAPE.test(bytes.toString('latin1', at, at + 5))) throw unexpected(bytes, at);
    } else if (byte === QUOTE) return at + 1;
    else if (!(byte >= 0x20)) throw unexpected(bytes, at);
  }
}

const LITERALS = ['true', 'false', 'null'].map((word) => Buffer.from(word));

function endOfScalar(bytes: Buffer, start: number): number {
  if (bytes[start]! > 0x39) {
    const word = LITERALS.find((literal) => literal.every((byte, offset) => bytes[start + offset] === byte));
    if (!word) throw unexpected(bytes, start);
    return start + word.length;
  }
  let at = bytes[start] === 0x2d ? start + 1 : start;
  at = bytes[at] === 0x30 ? at + 1 : endOfDigits(bytes, at);
  if (bytes[at] === 0x2e) at = endOfDigits(bytes, at + 1);
  if (bytes[at] === 0x65 || bytes[at] === 0x45) {
    at = endOfDigits(bytes, bytes[at + 1] === 0x2b || bytes[at + 1] === 0x2d ? at + 2 : at + 1);
  }
  return at;
}

function endOfDigits(bytes: Buffer, start: number): number {
  let at = start;
  while (bytes[at]! >= 0x30 && bytes[at]! <= 0x39) at++;
  if (at === start) throw unexpected(bytes, at);
  return at;
}
