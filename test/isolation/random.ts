/** A small seeded generator (a linear congruential one), so that a seed names one exact run. */
export class Random {
  private state: bigint;

  constructor(seed: string) {
    this.state = [...seed].reduce((sum, letter) => BigInt.asUintN(64, sum * 131n + BigInt(letter.charCodeAt(0))), 7n);
  }

  /** From 0 up to, but not including, the bound. */
  below(bound: number): number {
    this.state = BigInt.asUintN(64, this.state * 6364136223846793005n + 1442695040888963407n);
    return Math.floor((Number(this.state >> 32n) / 2 ** 32) * bound);
  }

  chance(percent: number): boolean {
    return this.below(100) < percent;
  }

  pick<T>(items: readonly T[]): T {
    if (items.length === 0) throw new Error('There is nothing to pick from.');
    return items[this.below(items.length)]!;
  }

  shuffled<T>(items: readonly T[]): T[] {
    const left = [...items];
    return items.map(() => left.splice(this.below(left.length), 1)[0]!);
  }

  /** Between one and `most` different items. */
  some<T>(items: readonly T[], most: number): T[] {
    return this.shuffled(items).slice(0, 1 + this.below(most));
  }
}
