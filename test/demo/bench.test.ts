import { describe, expect, it } from 'vitest';
import { ratio } from '../../bench/report.ts';
import { summarize } from '../../bench/rounds.ts';
import type { Round } from '../../bench/rounds.ts';

const round = (cpuPerRequest: number, faults: Partial<Round> = {}): Round => ({
  ...{ requests: 1000, non2xx: 0, socketErrors: 0, perSecond: 500, p50: 1, p99: 2, slowest: 3, peakBytes: 1 },
  cpuPerRequest,
  resident: [],
  ...faults,
});

describe("the benchmark's arithmetic", () => {
  it.each([{ non2xx: 1 }, { socketErrors: 1 }, { requests: 0 }])('leaves out a round with %o', (fault) => {
    const figures = summarize('gateway', [round(2), round(0.1, fault), round(4)]);
    expect(figures).toMatchObject({ cpuPerRequest: 3, validRounds: '2 of 3' });
  });

  it('gives no figure unless most rounds stand', () => {
    expect(() => summarize('gateway', [round(2), round(2, { non2xx: 1 })])).toThrow(/void/);
  });

  it('calls a target met up to its limit, and missed beyond it', () => {
    const verdict = (cpu: number) =>
      ratio('read', 'cpuPerRequest', summarize('gateway', [round(cpu)]), summarize('bare', [round(2)]), 2.5).met;
    expect([verdict(5), verdict(5.01)]).toEqual([true, false]);
  });
});
