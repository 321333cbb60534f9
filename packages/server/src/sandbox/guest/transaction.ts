// A visitor is synchronous and the guest cannot call out, so a transaction that reads a key which
// the job does not hold runs on with a stand-in, only to find more such keys, and is then run again.
import { checkKey, compareKeys } from '@sojourn/serializer/protocol';
import { SojournError } from '@sojourn/serializer/runtime';
import type { TransactionWrite } from '../jobs.js';
import { current } from './ambient.js';
import { decode, encode, settings } from './runtime.js';
import type { Table } from './table.js';

const MIN_MISSES = 1024;
const MAX_STAND_IN_USES = 100_000;
const WRITE_OVERHEAD = 64;

/** Thrown through the visitor to end a run that is void anyway. */
const VOID_RUN = 'This run of the transaction is void.';

export class Transaction {
  readonly missed = new Set<string>();
  wantsScan = false;
  sized = false;
  readonly writes = new Map<string, TransactionWrite>();
  readonly #table: Table;
  /** A key gives the same object each time, as a `Map` does, until it is set. */
  readonly #decoded = new Map<string, unknown>();
  #size: number;
  #writtenBytes = 0;
  #standIn: unknown;

  constructor(table: Table) {
    this.#table = table;
    this.#size = table.size;
  }

  get isVoid(): boolean {
    return this.wantsScan || this.missed.size > 0;
  }

  /** What the visitor gets. It is made for each call, so there is nothing on it to leave state in. */
  view(writable: boolean): unknown {
    const size = (): number => {
      this.sized = true;
      return this.#size;
    };
    const mayWrite = (): void => {
      if (writable) return;
      throw new SojournError('INVALID_ARGUMENT', 'applyTo only reads. To write, use update.');
    };
    const entries = () => this.#iterate((key) => [key, this.#read(key)]);
    const view = {
      get size(): number {
        return size();
      },
      get: (key: unknown) => this.#get(this.#checked(key)),
      has: (key: unknown) => Boolean(this.#bytes(this.#checked(key))),
      keys: () => this.#iterate((key) => key),
      values: () => this.#iterate((key) => this.#read(key)),
      entries,
      [Symbol.iterator]: entries,
      set: (key: unknown, value: unknown, options?: unknown): void => {
        mayWrite();
        this.#set(this.#checked(key), value, options);
      },
      delete: (key: unknown): boolean => {
        mayWrite();
        return this.#write(this.#checked(key), null, 0);
      },
    };
    return view;
  }

  #checked(key: unknown): string {
    checkKey(key, settings.keyBytes);
    current.key = key;
    return key;
  }

  #bytes(key: string): Uint8Array | null | undefined {
    const written = this.writes.get(key);
    const bytes = written === undefined ? this.#table.lookUp(key) : written[1];
    if (bytes !== undefined) return bytes;
    if (this.missed.size >= Math.max(MIN_MISSES, 4 * this.#table.keys.length)) throw VOID_RUN;
    this.missed.add(key);
    return undefined;
  }

  #read(key: string): unknown {
    if (this.#decoded.has(key)) return this.#decoded.get(key);
    const bytes = this.#bytes(key);
    if (bytes === null) return undefined;
    if (bytes !== undefined) return decode(bytes);
    this.#standIn ??= makeStandIn();
    return this.#standIn;
  }

  #get(key: string): unknown {
    const value = this.#read(key);
    this.#decoded.set(key, value);
    return value;
  }

  #set(key: string, value: unknown, options: unknown): void {
    // The log needs the value that a write replaces.
    this.#bytes(key);
    if (this.isVoid) return;
    if (value === undefined) {
      throw new SojournError('INVALID_ARGUMENT', 'undefined is not a value. Use delete(key).');
    }
    this.#write(key, encode(value, 'value'), readTtl(options));
  }

  #write(key: string, value: Uint8Array | null, ttlMs: number): boolean {
    const before = this.#bytes(key);
    if (value === null && !before) return false;
    this.#size += Number(value !== null) - Number(Boolean(before));
    const earlier = this.writes.get(key);
    this.#writtenBytes += (value?.length ?? 0) - (earlier?.[1]?.length ?? 0);
    if (earlier === undefined) this.#writtenBytes += key.length + WRITE_OVERHEAD;
    this.writes.set(key, [key, value, ttlMs]);
    this.#decoded.delete(key);
    this.checkSize();
    return Boolean(before);
  }

  checkSize(): void {
    if (this.#writtenBytes <= settings.transactionBytes) return;
    throw new SojournError(
      'TOO_LARGE',
      `The transaction's writes are past the limit transactionBytes (${settings.transactionBytes}). ` +
        'Split it into several.',
    );
  }

  /** Visits the keys that exist when it starts, in order, less those that are deleted on the way. */
  #iterate(give: (key: string) => unknown): Iterator<unknown> {
    const table = this.#table;
    const added = [...this.writes.keys()]
      .filter((key) => (table.slotOf(key) ?? table.scanned) >= table.scanned)
      .sort((a, b) => compareKeys(b, a));
    let slot = 0;
    const nextKey = (): string | undefined => {
      const stored = slot < table.scanned ? table.keys[slot] : undefined;
      if (stored === undefined && !table.complete) {
        this.wantsScan = true;
        throw VOID_RUN;
      }
      const first = added.at(-1);
      if (stored === undefined || (first !== undefined && compareKeys(first, stored) < 0)) {
        return added.pop();
      }
      slot++;
      return stored;
    };
    this.sized = true;
    const writes = this.writes;
    return (function* () {
      for (let key = nextKey(); key !== undefined; key = nextKey()) {
        current.key = key;
        if (writes.get(key)?.[1] !== null) yield give(key);
      }
    })();
  }
}

function readTtl(options: unknown): number {
  if (options === undefined) return 0;
  const { ttlMs, ...others } = options as { ttlMs?: unknown };
  const valid = ttlMs === undefined || (typeof ttlMs === 'number' && ttlMs > 0 && ttlMs < 2 ** 52);
  if (valid && Object.keys(others).length === 0) return Math.ceil(ttlMs ?? 0);
  throw new SojournError('INVALID_ARGUMENT', 'The one option of set is ttlMs, a number above 0.');
}

/** Puts up with most things that a visitor does to a value, so that it gets to its next key. */
function makeStandIn(): unknown {
  let uses = 0;
  const use = (): unknown => {
    if (++uses > MAX_STAND_IN_USES) throw VOID_RUN;
    return standIn;
  };
  const standIn: unknown = new Proxy(() => {}, {
    get(_target, name) {
      // A key that is made from a value is not worth fetching.
      if (name === Symbol.toPrimitive) return (hint: string) => (hint === 'string' ? use() : NaN);
      return name === Symbol.iterator ? () => [].values() : use();
    },
    apply: use,
    set: () => true,
  });
  return standIn;
}
