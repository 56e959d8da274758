const SEEDS_SHOWN = 5;

/** Sums up many runs. */
export class Tally {
  runs = 0;
  transfers = 0;
  /** For each kind of breach, the runs that had it. */
  kinds = new Map();

  add(seed, { transfers, breaches, world }) {
    this.runs++;
    this.transfers += transfers;
    for (const [kind, [{ detail }]] of Map.groupBy(breaches, (b) => b.kind)) {
      const found = this.kinds.get(kind) ?? { count: 0, examples: [] };
      this.kinds.set(kind, found);
      const { plan: { store }, faults } = world;
      const example = { seed, store, detail, faults: [...faults] };
      if (found.count++ < SEEDS_SHOWN) found.examples.push(example);
      if (!(found.simplest?.faults.length <= faults.size)) {
        found.simplest = example;
      }
    }
  }

  /** Describes each kind of breach. It is empty if there was none. */
  describe() {
    return [...this.kinds.keys()].sort().map((kind) => {
      const { count, examples, simplest } = this.kinds.get(kind);
      const seeds = examples.map(({ seed, store }) => `${seed} (${store})`);
      const faults = simplest.faults.join(", ") || "none";
      return `${kind}\n  ${count} runs, first ${seeds.join(", ")}\n` +
        `  fewest faults in ${simplest.seed}: ${simplest.detail}; ${faults}`;
    }).join("\n");
  }
}
