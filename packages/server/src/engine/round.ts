import type { Services } from '../services.js';
import type { ClientRecord, Entry, ReadResult } from '../store/store.js';
import type { Caller } from './caller.js';
import type { Journal } from './journal.js';
import { failed, type Operation, unknownOutcome } from './operation.js';
import { unpackReceipts } from './receipts.js';

const EXPIRY_PAGE = 1000;
const TURN_MS = 250;

export function isDue(expiresAt: number, now: number): boolean {
  return expiresAt > 0 && expiresAt <= now;
}

export interface MapContext extends Services {
  readonly map: string;
  readonly journal: Journal;
}

/**
 * The entries that some calls need, as they are after everything that is staged, with nothing
 * expired among them. A map has one round at a time.
 */
export class Round {
  readonly now: number;
  readonly generation: number;
  /** Of the entries that it loaded or wrote. */
  largestValue = 0;
  readonly #context: MapContext;
  readonly #entries = new Map<string, Entry | null>();

  private constructor(context: MapContext, now = Date.now()) {
    this.now = now;
    this.#context = context;
    this.generation = context.journal.generation;
  }

  /** `takeTurn`: on a shared store, keeps other servers from committing meanwhile. */
  static async open(
    context: MapContext,
    operations: Operation[],
    takeTurn: boolean,
  ): Promise<Round> {
    const { store, journal, map } = context;
    const asked = Date.now();
    const wholeMap = operations.some(({ keys }) => keys === null);
    for (;;) {
      const round = new Round(context);
      // What is due and what has a receipt is known only to the store.
      const asksStore = store.shared || !journal.based || isDue(journal.nextExpiry, round.now);
      const current = asksStore || operations.some(({ triedBefore }) => triedBefore);
      if (current || journal.isFull) await journal.settle();
      if (store.shared && takeTurn) await store.claim(map, TURN_MS);
      await round.#load(operations, current);
      // The map's size would still count entries that are past their time.
      if (!wholeMap || !isDue(journal.nextExpiry, asked)) return round;
    }
  }

  /** Loads a call's keys again at the time of an earlier round, so that nothing more expires. */
  static async reopen(context: MapContext, operation: Operation, earlier: Round): Promise<Round> {
    const round = new Round(context, earlier.now);
    await round.#load([operation], context.store.shared);
    return round;
  }

  entry(key: string): Entry | undefined {
    return this.#entries.get(key) ?? undefined;
  }

  keys(): Iterable<string> {
    return this.#entries.keys();
  }

  /** Only for a key that it loaded. */
  write(key: string, after: Entry | undefined): void {
    const before = this.entry(key);
    if (before === undefined && after === undefined) return;
    this.#entries.set(key, after ?? null);
    this.largestValue = Math.max(this.largestValue, after?.value.length ?? 0);
    this.#context.journal.write(key, before, after);
  }

  async #load(operations: readonly Operation[], current: boolean): Promise<void> {
    const { store, journal, map } = this.#context;
    const entries = this.#entries;
    const unknown: string[] = [];
    for (const operation of operations) {
      operation.verdict = undefined;
      for (const key of operation.keys ?? operation.wanted) {
        if (entries.has(key)) continue;
        const known = journal.lookUp(key);
        entries.set(key, known ?? null);
        if (known === undefined) unknown.push(key);
      }
    }

    if (current || unknown.length > 0) {
      const retrying = current
        ? writersAmong(operations, store.shared)
        : new Map<Caller, boolean>();
      const clients = Array.from(retrying, ([{ client }, outcomes]) => ({ client, outcomes }));
      const due = { until: this.now, limit: EXPIRY_PAGE };
      const read = await store.read(
        map,
        current ? { keys: unknown, clients, due } : { keys: unknown },
      );
      journal.check(this.generation);
      for (const [index, key] of unknown.entries()) {
        entries.set(key, read.entries[index] ?? null);
        journal.learn(key, read.entries[index]);
      }
      if (current) {
        journal.rebase(read.head);
        this.#expire(read.due);
        for (const [index, caller] of [...retrying.keys()].entries()) {
          this.#consultReceipts(caller, read.clients[index] as ClientRecord, operations);
        }
      }
    }
    for (const [key, entry] of entries) {
      if (entry === null) continue;
      if (entry.value.length > this.largestValue) this.largestValue = entry.value.length;
      if (isDue(entry.expiresAt, this.now)) this.write(key, undefined);
    }
  }

  #expire(due: ReadResult['due']): void {
    if (due === undefined) return;
    const { keys, values, expiries } = due.rows;
    for (const [index, key] of keys.entries()) {
      this.#entries.set(key, {
        value: values[index] as Uint8Array,
        expiresAt: expiries[index] as number,
      });
      this.write(key, undefined);
    }
    this.#context.journal.moveExpiry(due.next);
  }

  #consultReceipts(caller: Caller, record: ClientRecord, operations: readonly Operation[]): void {
    // The client has sent these calls again through a newer connection, perhaps to another server.
    if (record.epoch > caller.epoch) caller.supersede();
    if (record.outcomes.length === 0 && !operations.some(({ firstSentAt }) => firstSentAt > 0))
      return;
    const { limits, monitor } = this.#context;
    const answers = unpackReceipts(record.outcomes);
    for (const operation of operations) {
      if (operation.caller !== caller || !operation.triedBefore) continue;
      operation.verdict = answers.get(operation.id);
      if (operation.verdict !== undefined) monitor.replays.inc();
      else if (
        operation.firstSentAt > 0 &&
        Date.now() - operation.firstSentAt >= limits.receiptMs
      ) {
        const reason = `It was first sent longer ago than the limit receiptMs (${limits.receiptMs}).`;
        operation.verdict = failed(unknownOutcome(reason));
      }
    }
  }
}

/** The callers whose record the store is asked for, and whether their receipts are needed. */
function writersAmong(operations: readonly Operation[], all: boolean): Map<Caller, boolean> {
  const writers = new Map<Caller, boolean>();
  for (const { caller, writes, triedBefore } of operations) {
    if (triedBefore) writers.set(caller, true);
    else if (all && writes && !writers.has(caller)) writers.set(caller, false);
  }
  return writers;
}
