import { ANALYSIS_STEPS } from '../analysis/filters.js';
import type { Probe } from '../analysis/guards.js';
import type { Limits } from '../base/limits.js';
import type { Pacer } from '../base/pacing.js';
import { evaluateQuietly } from '../interpreter/run.js';
import type { Entry, Write } from '../model/entry.js';
import type { ChangeFilter } from './change-filter.js';
import type { ChangePage } from './log-reader.js';

/** The items whose guards share one probe, by value. */
class Bucket<Item> {
  readonly probe: Probe;
  readonly all = new Set<Item>();
  readonly #byValue = new Map<unknown, Set<Item>>();
  /** How many of the prefixes have each length. */
  readonly #lengths = new Map<number, number>();

  constructor(probe: Probe) {
    this.probe = probe;
  }

  add(item: Item, values: readonly unknown[]): void {
    this.all.add(item);
    for (const value of values) {
      if (!this.#byValue.has(value)) this.#countLength(value, 1);
      this.#byValue.set(value, (this.#byValue.get(value) ?? new Set()).add(item));
    }
  }

  delete(item: Item, values: readonly unknown[]): void {
    this.all.delete(item);
    for (const value of values) {
      const items = this.#byValue.get(value);
      if (!items?.delete(item) || items.size > 0) continue;
      this.#byValue.delete(value);
      this.#countLength(value, -1);
    }
  }

  /** Calls `note` with each set of items that the entry can concern. */
  find(
    limits: Limits,
    entry: Entry,
    key: string,
    note: (items: Set<Item> | undefined) => void,
  ): void {
    // A probed field may be larger than a call's, since going without a guard costs far more.
    const values = evaluateQuietly(limits, ANALYSIS_STEPS, () =>
      this.probe.valuesIn(entry.value, key),
    );
    if (values === undefined) note(this.all);
    else if (!this.probe.byPrefix)
      for (const value of new Set(values)) note(this.#byValue.get(value));
    else {
      for (const text of values as readonly string[]) {
        for (const length of this.#lengths.keys()) {
          if (length <= text.length) note(this.#byValue.get(text.slice(0, length)));
        }
      }
    }
  }

  #countLength(value: unknown, change: number): void {
    if (!this.probe.byPrefix) return;
    const { length } = value as string;
    const count = (this.#lengths.get(length) ?? 0) + change;
    if (count === 0) this.#lengths.delete(length);
    else this.#lengths.set(length, count);
  }
}

export interface Concerned<Item> {
  /** For each item, the indexes of its changes, rising. */
  readonly changes: Map<Item, number[]>;
  /** The index after the last change that was looked at. */
  readonly end: number;
}

/** Finds the live queries that a change can concern. It may name too many, never too few. */
export class GuardIndex<Item extends { readonly filter: ChangeFilter }> {
  readonly #unguarded = new Set<Item>();
  readonly #buckets = new Map<string, Bucket<Item>>();
  readonly #limits: Limits;

  constructor(limits: Limits) {
    this.#limits = limits;
  }

  add(item: Item): void {
    const { guards } = item.filter;
    if (guards === undefined) this.#unguarded.add(item);
    for (const { probe, values } of guards ?? []) {
      const bucket = this.#buckets.get(probe.id) ?? new Bucket(probe);
      this.#buckets.set(probe.id, bucket);
      bucket.add(item, values);
    }
  }

  delete(item: Item): void {
    this.#unguarded.delete(item);
    const guards = item.filter.guards ?? [];
    for (const { probe, values } of guards) this.#buckets.get(probe.id)?.delete(item, values);
    for (const { probe } of guards) {
      if (this.#buckets.get(probe.id)?.all.size === 0) this.#buckets.delete(probe.id);
    }
  }

  /** Looks at the changes from `start` on, until it has named `maxPairs` pairs of item and change. */
  async candidates(
    page: ChangePage,
    start: number,
    maxPairs: number,
    pacer: Pacer,
  ): Promise<Concerned<Item>> {
    const changes = new Map<Item, number[]>();
    const everything: number[] = [];
    let pairs = 0;
    let change = start;
    const note = (items: Set<Item> | undefined): void => {
      for (const item of items ?? []) {
        const known = changes.get(item);
        if (known === undefined) changes.set(item, [change]);
        else if (known.at(-1) !== change) known.push(change);
        pairs++;
      }
    };
    for (; change < page.writes.length && pairs < maxPairs; change++) {
      const { key, before, after } = page.writes[change] as Write;
      everything.push(change);
      pairs += this.#unguarded.size;
      for (const bucket of this.#buckets.values()) {
        if (before !== undefined) bucket.find(this.#limits, before, key, note);
        if (after !== undefined) bucket.find(this.#limits, after, key, note);
        if (pacer.isDue) await pacer.pause();
      }
    }
    for (const item of this.#unguarded) changes.set(item, everything);
    return { changes, end: change };
  }
}
