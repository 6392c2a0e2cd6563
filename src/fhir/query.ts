import { quoted, Refusal } from './refusal.ts';

/** A name and a value, both percent-decoded. FHIR's backslash escapes stay in the value. */
export type Parameter = readonly [name: string, value: string];

const NAME = /^[A-Za-z_][\w.:-]{0,255}$/;
const CONTROL_CHARACTER = /[\p{Cc}\p{Cs}]/u;
const MOST_PARAMETERS = 500;

/** Parses a query string or form body. Parameters with no value are dropped, as FHIR asks. */
export function parseQuery(query: string): Parameter[] {
  const parameters: Parameter[] = [];
  for (const pair of query.split('&')) {
    if (pair === '') continue;
    const equals = pair.indexOf('=');
    const name = decode(equals < 0 ? pair : pair.slice(0, equals));
    if (!NAME.test(name)) throw new Refusal('malformed', `${quoted(name)} is not a valid parameter name.`);
    const value = equals < 0 ? '' : decode(pair.slice(equals + 1));
    if (CONTROL_CHARACTER.test(value)) throw new Refusal('malformed', `The value of ${name} has a control character.`);
    if (value.trim() !== '') parameters.push([name, value]);
    if (parameters.length > MOST_PARAMETERS) {
      throw new Refusal('over-limit', `A request may have at most ${MOST_PARAMETERS} parameters.`);
    }
  }
  return parameters;
}

function decode(text: string): string {
  if (!text.includes('%') && !text.includes('+')) return text;
  try {
    return decodeURIComponent(text.replaceAll('+', ' '));
  } catch {
    throw new Refusal('malformed', `${quoted(text)} is not valid percent-encoding.`);
  }
}

/** Encodes every value afresh, so that none can become a parameter of its own. */
export function formatQuery(parameters: readonly Parameter[]): string {
  return parameters.map(([name, value]) => `${name}=${encodeURIComponent(value)}`).join('&');
}

export function withQuery(path: string, parameters: readonly Parameter[]): string {
  return parameters.length === 0 ? path : `${path}?${formatQuery(parameters)}`;
}

/** The alternatives of a comma list. An escaped comma stays inside its value. */
export function splitValues(value: string): string[] {
  return value.includes('\\') ? (value.match(/(?:\\.?|[^,\\])+/gs) ?? []) : value.split(',');
}

export function escapeValue(text: string): string {
  return text.replace(/[\\,$|]/g, '\\$&');
}

/** People write the `+` of a time zone unescaped, and it arrives as a space. */
export function withOffsetSign([name, value]: Parameter): Parameter {
  return [name, value.replace(/(?<=T[\d:.]{2,32}) (?=\d\d:\d\d$)/, '+')];
}

/** The value of a parameter that may be given once. */
export function singleValue(parameters: readonly Parameter[], name: string): string | undefined {
  let found: string | undefined;
  for (const [other, value] of parameters) {
    if (other !== name) continue;
    if (found !== undefined && found !== value) throw new Refusal('malformed', `${name} is given more than once.`);
    found = value;
  }
  return found;
}

/** The items of a parameter that may be repeated, hold a comma list, or both. */
export function listValue(parameters: readonly Parameter[], name: string): string[] {
  const items = parameters.flatMap(([other, value]) => (other === name ? value.split(',') : []));
  return [...new Set(items.map((item) => item.trim()).filter((item) => item !== ''))];
}

export function refuseOtherParameters(parameters: readonly Parameter[], allowed: readonly string[], on: string): void {
  const other = parameters.find(([name]) => !allowed.includes(name));
  if (other) throw new Refusal('unsupported', `The parameter ${other[0]} is not supported on ${on}.`);
}
