import { describe, expect, it } from 'vitest';
import { available } from '../support/prerequisites.ts';
import { SCENARIOS } from './campaign.ts';
import { chosenSize, isolationTests, seed } from './suite.ts';

describe.runIf(available('java'))('in front of an upstream that ignores search parameters, the gateway', () => {
  const findings = isolationTests({
    version: 'R4',
    seed,
    size: chosenSize ?? 200,
    careless: true,
    kinds: Object.keys(SCENARIOS).filter((kind) => kind !== '$validate'),
    working: ['read', 'vread', 'instance history', 'create', 'update', 'delete', 'JSON Patch'],
  });

  it('answers 502 when it sees that a narrowing was ignored', () => {
    expect(findings().statuses.get(502)).toBeGreaterThan(0);
  });
});
