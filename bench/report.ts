import { MB } from './processes.ts';
import type { Rig } from './rig.ts';
import type { Figures } from './rounds.ts';

export interface Result {
  work: string;
  measured: string;
  /** Both absent for a figure that is only reported. */
  target?: string;
  met?: boolean;
}

export interface Report {
  results: Result[];
  figures?: Figures[];
  notes?: string[];
}

export type Scenario = (rig: Rig) => Promise<Report>;

export const whole = (value: number) => Math.round(value).toLocaleString('en');
export const megabytes = (bytes: number) => `${whole(bytes / MB)} MB`;
export const milliseconds = (ms: number) => `${ms < 100 ? ms.toPrecision(3) : whole(ms)} ms`;
const microseconds = (ms: number) => `${whole(ms * 1000)} µs`;

/** A target of the form "at most `limit` times what `baseline` takes". */
export function ratio(
  work: string,
  key: 'cpuPerRequest' | 'p50',
  own: Figures,
  baseline: Figures,
  limit: number,
): Result {
  const [what, format] = key === 'p50' ? ['median latency', milliseconds] : ['CPU a request', microseconds];
  const times = own[key] / baseline[key];
  return {
    work,
    target: `${what} at most ${limit.toFixed(1)} × ${baseline.name}`,
    measured: `${times.toFixed(2)} × (${format(own[key])} against ${format(baseline[key])})`,
    met: times <= limit,
  };
}

function table(head: string[], rows: string[][]): string {
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

export function markdown(reports: Map<string, Report>): string {
  const targets = [...reports.values()].flatMap(({ results }) =>
    results.map(({ work, target = '', measured, met }) => [
      work,
      target,
      measured,
      met ? 'met' : met === false ? '**missed**' : '',
    ]),
  );
  const details = [...reports].flatMap(([scenario, { figures = [] }]) =>
    figures.map((row) => [
      scenario,
      row.name,
      microseconds(row.cpuPerRequest),
      whole(row.perSecond),
      milliseconds(row.p50),
      milliseconds(row.p99),
      megabytes(row.peakBytes),
      row.validRounds,
    ]),
  );
  const head = [
    'Scenario',
    'Contender',
    'CPU a request',
    'Requests a second',
    'p50',
    'p99',
    'Peak memory',
    'Valid rounds',
  ];
  return [
    table(['Work', 'Target', 'Measured', 'Verdict'], targets),
    ...(details.length > 0 ? [table(head, details)] : []),
    ...[...reports.values()].flatMap(({ notes = [] }) => notes),
  ].join('\n\n');
}
