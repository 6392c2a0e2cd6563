import { randomBytes } from 'node:crypto';
import { endOfString, parseValid } from './escaped-keys.ts';

/**
 * In FHIR `1.50` and `1.5` are different measurements, and `JSON.parse` forgets which it read. Such numbers cross the
 * native parser and writer as strings that begin with this mark, which no one outside the process can know.
 */
const MARK = randomBytes(12).toString('hex');
const MARKED = new RegExp(`"${MARK}([^"]+)"`, 'g');
const QUOTE_OR_NUMBER = /"|-?\d[\d.eE+-]*/g;

/** A number that JavaScript would not write back as it was written. */
export class Decimal {
  constructor(readonly text: string) {}

  toJSON(): string {
    return MARK + this.text;
  }
}

/** Parses text that is known to be valid JSON. */
export function parseExact(text: string): unknown {
  let marked = '';
  let copied = 0;
  QUOTE_OR_NUMBER.lastIndex = 0;
  for (let match; (match = QUOTE_OR_NUMBER.exec(text));) {
    const [token] = match;
    if (token === '"') QUOTE_OR_NUMBER.lastIndex = endOfString(text, match.index);
    else if (String(Number(token)) !== token) {
      marked += `${text.slice(copied, match.index)}"${MARK}${token}"`;
      copied = match.index + token.length;
    }
  }
  if (copied === 0) return parseValid(text);
  return parseValid(marked + text.slice(copied), (value) =>
    typeof value === 'string' && value.startsWith(MARK) ? new Decimal(value.slice(MARK.length)) : value,
  );
}

export function stringifyExact(value: unknown): string {
  return JSON.stringify(value).replace(MARKED, '$1');
}

export function cloneExact<T>(value: T): T {
  return parseExact(stringifyExact(value)) as T;
}
