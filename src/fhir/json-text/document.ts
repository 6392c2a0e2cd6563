import { isAscii, isUtf8 } from 'node:buffer';
import { setImmediate as otherWork } from 'node:timers/promises';
import { AFTER, decodeKey, END, hashKey, JsonError, KEY_HASH, KEY_START, Scanner, SLOTS, START } from './scanner.ts';

/** A value's place in a document. */
export type JsonNode = number;
export const ROOT: JsonNode = 0;

/** Bytes scanned in one go: about a millisecond's worth, so that a huge text does not stall other requests. */
const SLICE = 256 * 1024;
/** Names come from the code and the tables, never from a request, so this stays small. */
const nameHashes = new Map<string, number>();

/** Valid JSON text whose values, down to some depth, can be found without parsing the rest. */
export class JsonDocument {
  /** Byte and character offsets agree in ASCII, where slicing one string is much cheaper than decoding each value. */
  private readonly ascii: string | undefined;

  private constructor(
    readonly bytes: Buffer,
    private readonly tape: readonly number[],
  ) {
    this.ascii = bytes.length <= 4 * SLICE && isAscii(bytes) ? bytes.toString('latin1') : undefined;
  }

  /** Throws a JsonError unless the text is strict JSON in UTF-8. Only a large text is answered with a promise. */
  static scan(text: Buffer, depth: number, maxDepth: number, slice = SLICE): JsonDocument | Promise<JsonDocument> {
    const bytes = text[0] === 0xef && text[1] === 0xbb && text[2] === 0xbf ? text.subarray(3) : text;
    if (!isUtf8(bytes)) throw new JsonError('it is not UTF-8');
    const scanner = new Scanner(bytes, depth, maxDepth);
    if (scanner.advance(slice)) return new JsonDocument(bytes, scanner.tape);
    return (async () => {
      do await otherWork();
      while (!scanner.advance(slice));
      return new JsonDocument(bytes, scanner.tape);
    })();
  }

  isObject(node: JsonNode): boolean {
    return this.bytes[this.start(node)] === 0x7b;
  }

  isArray(node: JsonNode): boolean {
    return this.bytes[this.start(node)] === 0x5b;
  }

  children(node: JsonNode): JsonNode[] {
    const children = [];
    const after = this.tape[node + AFTER]!;
    for (let child = node + SLOTS; child < after; child = this.tape[child + AFTER]!) children.push(child);
    return children;
  }

  member(node: JsonNode | undefined, name: string): JsonNode | undefined {
    if (node === undefined || !this.isObject(node)) return undefined;
    const { tape } = this;
    let hash = nameHashes.get(name);
    if (hash === undefined) nameHashes.set(name, (hash = hashKey(name)));
    const after = tape[node + AFTER]!;
    for (let child = node + SLOTS; child < after; child = tape[child + AFTER]!) {
      if (tape[child + KEY_HASH] === hash && this.keyIs(tape[child + KEY_START]!, name)) return child;
    }
    return undefined;
  }

  private keyIs(start: number, name: string): boolean {
    let same = 0;
    while (same < name.length && this.bytes[start + 1 + same] === name.charCodeAt(same)) same++;
    return (same === name.length && this.bytes[start + 1 + same] === 0x22) || decodeKey(this.bytes, start) === name;
  }

  start(node: JsonNode): number {
    return this.tape[node + START]!;
  }

  end(node: JsonNode): number {
    return this.tape[node + END]!;
  }

  /** The value as it was written. */
  text(node: JsonNode): string {
    return this.slice(this.start(node), this.end(node));
  }

  value(node: JsonNode | undefined): unknown {
    return node === undefined ? undefined : JSON.parse(this.text(node));
  }

  /** Undefined unless the value is a string. */
  string(node: JsonNode | undefined): string | undefined {
    if (node === undefined || this.bytes[this.start(node)] !== 0x22) return undefined;
    const inner = this.slice(this.start(node) + 1, this.end(node) - 1);
    return inner.includes('\\') ? (this.value(node) as string) : inner;
  }

  private slice(start: number, end: number): string {
    return this.ascii === undefined ? this.bytes.toString('utf8', start, end) : this.ascii.slice(start, end);
  }
}
