import { date } from './date.ts';
import type { Kind } from './kind.ts';
import { reference } from './reference.ts';
import { string, uri } from './text.ts';
import { token } from './token.ts';

/** The kinds of search parameter that the gateway can evaluate. */
export const KINDS: ReadonlyMap<string, Kind> = new Map(Object.entries({ token, reference, string, date, uri }));
