import { randomInt } from 'node:crypto';
import type { Entry } from '../../src/model/entry.js';
import type { Range } from '../../src/model/key-range.js';
import type { Commit, Head, Snapshot, Store } from '../../src/store/store.js';

export type Change = [key: string, value: string | Uint8Array | undefined, expiresAt?: number];

export const RETENTION = { logMs: 3_600_000, logBytes: 256 * 1024 * 1024, receiptMs: 600_000 };

export const bytes = (text: string) => new TextEncoder().encode(text);
const inKeyOrder = (a: string, b: string) => Buffer.compare(Buffer.from(a), Buffer.from(b));

/** Comparable whether its bytes are a Buffer or a Uint8Array, and readable when a test fails. */
export const show = (entry: Entry | undefined) =>
  entry && `${Buffer.from(entry.value).toString('latin1')}@${entry.expiresAt}`;

export const showCommit = ({ writes, ...rest }: Commit) => ({
  ...rest,
  writes: writes.map(({ key, before, after }) => [key, show(before), show(after)]),
});

export async function scanAll(
  snapshot: Snapshot,
  range: Range = {},
  betweenPages = async () => {},
  firstRows?: number,
) {
  const found: [string, string | undefined][] = [];
  for await (const { keys, values, expiries } of snapshot.scan(range, firstRows)) {
    if (keys.length === 0) throw new Error('A scan gave an empty page.');
    for (const [index, key] of keys.entries()) {
      found.push([key, show({ value: values[index], expiresAt: expiries[index] })]);
    }
    await betweenPages();
  }
  return found;
}

/** What a map should hold at one revision. It makes commits as the engine does. */
export class Model {
  constructor(
    readonly head: Head = { revision: 0, stamp: 0, size: 0, nextExpiry: 0 },
    readonly entries = new Map<string, Entry>(),
    readonly log: Commit[] = [],
  ) {}

  get last() {
    return this.log.at(-1) as Commit;
  }

  after(changes: Change[], time = Date.now()) {
    const entries = new Map(this.entries);
    const writes = changes.map(([key, value, expiresAt = 0]) => {
      const before = entries.get(key);
      const after =
        value === undefined
          ? undefined
          : { value: typeof value === 'string' ? bytes(value) : value, expiresAt };
      if (after) entries.set(key, after);
      else entries.delete(key);
      return { key, before, after };
    });
    let nextExpiry = 0;
    for (const { expiresAt } of entries.values()) {
      if (expiresAt) nextExpiry = Math.min(nextExpiry || Infinity, expiresAt);
    }
    const stamp = randomInt(1, 2 ** 48);
    const head = { revision: this.head.revision + 1, stamp, size: entries.size, nextExpiry };
    const commit = { head, previousStamp: this.head.stamp, time, writes };
    return new Model(head, entries, [...this.log, commit]);
  }

  rows({ gte, lt, reverse }: Range = {}) {
    const keys = [...this.entries.keys()]
      .filter((key) => gte === undefined || inKeyOrder(key, gte) >= 0)
      .filter((key) => lt === undefined || inKeyOrder(key, lt) < 0)
      .sort(inKeyOrder);
    return (reverse ? keys.reverse() : keys).map((key) => [key, show(this.entries.get(key))]);
  }
}

export function changeOf(map: string, commit: Commit, receipts = []) {
  const from = { revision: commit.head.revision - 1, stamp: commit.previousStamp };
  return { map, from, commit, receipts };
}

export function commitTo(store: Store, map: string, commit: Commit, receipts = []) {
  return store.commit([changeOf(map, commit, receipts)]);
}

export async function readMap(store: Store, map: string, request, maxBytes = Infinity) {
  const [result] = await store.read([{ map, ...request }], maxBytes);
  return result;
}

/** Writes to one map of a store, and keeps the model of it. */
export class Writer {
  constructor(
    public store: Store,
    readonly map = 'map',
    public model = new Model(),
  ) {}

  async write(changes: Change[], { receipts = [], time = Date.now() } = {}) {
    const next = this.model.after(changes, time);
    if (!(await commitTo(this.store, this.map, next.last, receipts))) {
      throw new Error(`The commit of revision ${next.head.revision} was refused.`);
    }
    this.model = next;
    return next;
  }
}

export function receipt(client: string, lastId: number, { floor = 0, epoch = 1 } = {}) {
  return { client, epoch, lastId, floor, outcomes: bytes(`${client}${lastId}`) };
}

export async function receiptsOf(store: Store, client: string, map = 'map', fromId = 0) {
  const { epochs } = await readMap(store, map, { keys: [], clients: [client] });
  const outcomes: string[] = [];
  for await (const page of store.receipts(map, client, fromId)) {
    outcomes.push(...page.map((each) => Buffer.from(each).toString()));
  }
  return { epoch: epochs[0], outcomes };
}

export function numbered(count: number, value: string | undefined, step = 1): Change[] {
  return Array.from({ length: count }, (_, n) => [`k${String(n * step).padStart(6, '0')}`, value]);
}
