import { Counter, type Registry } from 'prom-client';

/** Further triggers are counted together, under empty labels. */
const MAX_SERIES = 1000;

interface Named {
  readonly map: string;
  readonly name: string;
}

/** Plain numbers, since a labelled counter would cost as much as a run. */
interface Counts {
  readonly labels: { readonly map: string; readonly trigger: string };
  runs: number;
  failures: number;
  seconds: number;
}

const HELP = {
  runs: 'Runs of a trigger.',
  failures: 'Writes that a trigger refused or failed on, and timers that failed.',
  seconds: 'Time that the runs of a trigger took.',
};

export class TriggerMetrics {
  readonly #byName = new Map<string, Counts>();
  readonly #byIdentity = new WeakMap<Named, Counts>();

  constructor(registry: Registry) {
    for (const field of ['runs', 'failures', 'seconds'] as const) {
      const counter: Counter = new Counter({
        name: `sojourn_trigger_${field}_total`,
        help: HELP[field],
        labelNames: ['map', 'trigger'],
        registers: [registry],
        collect: () => {
          counter.reset();
          for (const counts of this.#byName.values()) counter.inc(counts.labels, counts[field]);
        },
      });
    }
  }

  of(trigger: Named): Counts {
    const known = this.#byIdentity.get(trigger);
    if (known !== undefined) return known;
    const own = JSON.stringify([trigger.map, trigger.name]);
    const id = this.#byName.has(own) || this.#byName.size < MAX_SERIES ? own : '';
    const labels = id ? { map: trigger.map, trigger: trigger.name } : { map: '', trigger: '' };
    const counts = this.#byName.get(id) ?? { labels, runs: 0, failures: 0, seconds: 0 };
    this.#byName.set(id, counts);
    this.#byIdentity.set(trigger, counts);
    return counts;
  }
}
