export interface Finding {
  /** `habit` is a legacy habit that the gateway copes with. Only `fail` changes the exit status. */
  level: 'ok' | 'habit' | 'warn' | 'fail';
  text: string;
  mend?: string;
}

export const ok = (text: string): Finding => ({ level: 'ok', text });
export const warn = (text: string, mend?: string): Finding => ({ level: 'warn', text, mend });
export const fail = (text: string, mend?: string): Finding => ({ level: 'fail', text, mend });

export function printSection(title: string, findings: readonly Finding[]): void {
  const lines = findings.flatMap(({ level, text, mend }) => [
    `  ${(level === 'fail' ? 'FAIL' : level).padEnd(5)}  ${text}`,
    ...(mend ? [`         ${mend}`] : []),
  ]);
  // Some of the text comes from the upstream, and must not be able to steer a terminal.
  process.stdout.write(`${[title, ...lines.map((line) => line.replace(/\p{Cc}/gu, '?'))].join('\n')}\n\n`);
}

export function listed(names: readonly string[], most = 8): string {
  return names.slice(0, most).join(', ') + (names.length > most ? ` and ${names.length - most} more` : '');
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}
