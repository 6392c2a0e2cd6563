import type { PatientDirectory } from '../../access/directory.ts';
import type { BreakGlass, Principal } from '../../access/grant.ts';

export const LONGEST_REASON = 500;

/** Starts the clock, which nothing later resets. Undefined when policy does not offer it. */
export function breakGlass(
  directory: PatientDirectory,
  who: Principal,
  patient: string,
  reason: string,
): BreakGlass | undefined {
  const seconds = directory.breakGlassSeconds(who);
  return seconds === undefined ? undefined : { patient, reason, expiresAt: Date.now() + seconds * 1000 };
}

export function isBroken(glass: BreakGlass | undefined): boolean {
  return glass !== undefined && glass.expiresAt > Date.now();
}

/** What a page needs to offer it. */
export function breakGlassOffer(
  directory: PatientDirectory,
  who: Principal,
): { minutes: number; longest: number } | undefined {
  const seconds = directory.breakGlassSeconds(who);
  return seconds === undefined ? undefined : { minutes: Math.ceil(seconds / 60), longest: LONGEST_REASON };
}

export function reasonIn(form: URLSearchParams): string | undefined {
  return form.get('reason')?.trim().slice(0, LONGEST_REASON) || undefined;
}
