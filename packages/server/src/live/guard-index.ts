import { type Token, tokenOf } from '../sandbox/jobs.js';
import type { Lane } from '../sandbox/lane.js';
import type { Interest } from './interest.js';
import type { ChangePage } from './log-reader.js';

/** With fewer guarded filters, running them all is cheaper than a crossing to read their fields. */
const MIN_GUARDED = 4;

interface Bucket<Item> {
  readonly subject: NonNullable<Interest['guard']>['subject'];
  readonly all: Set<Item>;
  readonly byToken: Map<string, Set<Item>>;
}

/**
 * Finds the live queries that a change can concern. One whose filter begins with
 * `element.field === captured` is looked up by that value. The index may name too many, never too few.
 */
export class GuardIndex<Item extends { readonly interest: Interest }> {
  readonly #unguarded = new Set<Item>();
  readonly #buckets = new Map<string, Bucket<Item>>();

  add(item: Item): void {
    const { guard } = item.interest;
    if (guard === undefined) {
      this.#unguarded.add(item);
      return;
    }
    const name = JSON.stringify(guard.subject);
    const bucket = this.#buckets.get(name) ?? {
      subject: guard.subject,
      all: new Set(),
      byToken: new Map(),
    };
    this.#buckets.set(name, bucket);
    bucket.all.add(item);
    bucket.byToken.set(guard.token, (bucket.byToken.get(guard.token) ?? new Set()).add(item));
  }

  delete(item: Item): void {
    const { guard } = item.interest;
    this.#unguarded.delete(item);
    if (guard === undefined) return;
    const name = JSON.stringify(guard.subject);
    const bucket = this.#buckets.get(name);
    const same = bucket?.byToken.get(guard.token);
    same?.delete(item);
    bucket?.all.delete(item);
    if (same?.size === 0) bucket?.byToken.delete(guard.token);
    if (bucket?.all.size === 0) this.#buckets.delete(name);
  }

  /** For each item, the indexes of its changes, rising. */
  async candidates(page: ChangePage, lane: Lane): Promise<Map<Item, number[]>> {
    const everything = page.writes.map((_, change) => change);
    const found = new Map<Item, number[]>();
    const note = (bucket: Bucket<Item>, token: Token, change: number): void => {
      if (token === false) return;
      for (const item of (token === true ? bucket.all : bucket.byToken.get(token)) ?? []) {
        const changes = found.get(item);
        if (changes === undefined) found.set(item, [change]);
        else if (changes.at(-1) !== change) changes.push(change);
      }
    };

    const byField: Bucket<Item>[] = [];
    for (const item of this.#unguarded) found.set(item, everything);
    for (const bucket of this.#buckets.values()) {
      if (bucket.subject === 'key') {
        for (const [change, { key }] of page.writes.entries()) note(bucket, tokenOf(key), change);
      } else if (bucket.all.size >= MIN_GUARDED) byField.push(bucket);
      else for (const item of bucket.all) found.set(item, everything);
    }
    if (byField.length === 0) return found;

    const values: Uint8Array[] = [];
    const owners: number[] = [];
    for (const [change, { before, after }] of page.writes.entries()) {
      for (const entry of [before, after]) {
        if (entry === undefined) continue;
        values.push(entry.value);
        owners.push(change);
      }
    }
    const paths = byField.map(({ subject }) => subject as readonly string[]);
    const tokens = await readTokens(lane, values, paths);
    for (const [index, change] of owners.entries()) {
      for (const [column, bucket] of byField.entries())
        note(bucket, tokens[index]?.[column] ?? true, change);
    }
    return found;
  }
}

/** May give fewer than there are values. */
async function readTokens(
  lane: Lane,
  values: Uint8Array[],
  paths: (readonly string[])[],
): Promise<Token[][]> {
  let tokens: Token[][] = [];
  while (tokens.length < values.length) {
    const { outcomes, stop } = await lane.run({
      job: ['fields', values.slice(tokens.length), paths],
      visitors: [],
    });
    tokens = tokens.concat(outcomes as Token[][]);
    if (stop !== undefined && outcomes.length === 0) break;
  }
  return tokens;
}
