import { compareKeys } from '@sojourn/serializer/protocol';
import { paced } from '../base/pacing.js';
import type { Entry } from '../model/entry.js';
import type { Range } from '../model/key-range.js';
import type { SpanPage, SpanRead } from '../model/spans.js';
import { snapshotClosed } from './failures.js';
import { RowPacker } from './pages.js';
import {
  type Commit,
  follows,
  type Head,
  type Position,
  type Rows,
  type Snapshot,
  samePosition,
} from './store.js';
import { Undo } from './undo.js';

/** A map that may move on while it is read. Each answer tells the position that it is from. */
export interface MovingSource {
  /** Where the map was when the source was made. */
  readonly head: Head;
  get(
    keys: readonly string[],
    maxBytes: number,
  ): Promise<{ at: Position; entries: readonly (Entry | undefined)[] }>;
  /** A page may be empty. The last one vouches for the rest of the range. */
  scan(range: Range, firstRows?: number): AsyncIterable<{ at: Position; rows: Rows }>;
  readIndex(reads: readonly SpanRead[]): Promise<{ at: Position; pages: readonly SpanPage[] }>;
  /** A page of commits from `revision` on; none if that revision is not kept. */
  readLog(revision: number): Promise<readonly Commit[]>;
  close(): void;
}

export function snapshotOf(source: MovingSource): Snapshot {
  return new RewoundSnapshot(source, source.head, new Undo(source.head, source));
}

/** Takes over `source`, and closes it unless a snapshot results. */
export async function rewind(
  source: MovingSource,
  position: Position,
): Promise<Snapshot | undefined> {
  if (samePosition(source.head, position)) return snapshotOf(source);
  let snapshot: Snapshot | undefined;
  try {
    if (position.revision >= source.head.revision) return undefined;
    const commits = await source.readLog(position.revision + 1);
    if (!commits[0] || !follows(commits[0], position)) return undefined;
    const undo = new Undo(position, source);
    await paced(undo.add(commits));
    if (!(await undo.reach(source.head))) return undefined;
    snapshot = new RewoundSnapshot(source, headBefore(commits[0]), undo);
    return snapshot;
  } finally {
    if (!snapshot) source.close();
  }
}

function headBefore({ head, previousStamp, writes }: Commit): Head {
  let { size, nextExpiry } = head;
  for (const { before, after } of writes) {
    size += (before ? 1 : 0) - (after ? 1 : 0);
    if (before?.expiresAt) nextExpiry = Math.min(nextExpiry || Infinity, before.expiresAt);
  }
  return { revision: head.revision - 1, stamp: previousStamp, size, nextExpiry };
}

/** Reads the source, then puts back what the log says was there at `head`. */
class RewoundSnapshot implements Snapshot {
  readonly head: Head;
  readonly #source: MovingSource;
  readonly #undo: Undo;
  #closed = false;

  constructor(source: MovingSource, head: Head, undo: Undo) {
    this.head = head;
    this.#source = source;
    this.#undo = undo;
  }

  async get(keys: readonly string[], maxBytes: number): Promise<(Entry | undefined)[]> {
    this.#checkOpen();
    const { at, entries } = await this.#source.get(keys, maxBytes);
    await this.#undo.mustReach(at);
    const undone = this.#undo.entries;
    return entries.map((entry, index) => {
      const key = keys[index] as string;
      return undone.has(key) ? undone.get(key) : entry;
    });
  }

  async *scan(range: Range, firstRows?: number): AsyncIterable<Rows> {
    for await (const page of this.#pages(range, firstRows)) {
      yield page;
      // An error, because a scan that merely stopped could pass for a whole one.
      this.#checkOpen();
    }
  }

  async readIndex(reads: readonly SpanRead[]): Promise<SpanPage[]> {
    this.#checkOpen();
    const { at, pages } = await this.#source.readIndex(reads);
    await this.#undo.mustReach(at);
    const undone = this.#undo.indexRows;
    if (undone.present.size === 0) return [...pages];
    await paced(undone.sort());
    return reads.map(({ span }, index) => undone.applyTo(span, pages[index] as SpanPage));
  }

  close(): void {
    if (!this.#closed) this.#source.close();
    this.#closed = true;
  }

  async *#pages(range: Range, firstRows: number | undefined): AsyncIterable<Rows> {
    this.#checkOpen();
    const merger = new Merger(this.#undo, range);
    for await (const { at, rows } of this.#source.scan(range, firstRows)) {
      await this.#undo.mustReach(at);
      this.#checkOpen();
      if (rows.keys.length > 0) yield* merger.merge(rows);
    }
    yield* merger.finish();
  }

  #checkOpen(): void {
    if (this.#closed) throw snapshotClosed();
  }
}

/** Merges the pages of one scan with the undone entries, which grow in number meanwhile. */
class Merger {
  readonly #undo: Undo;
  readonly #range: Range;
  readonly #compare: (a: string, b: string) => number;
  /** Undone keys ahead of the scan, nearest last. Each page adds a run, so none is sorted twice. */
  #runs: string[][] = [];
  #keysSeen = 0;
  #passed: string | undefined;

  constructor(undo: Undo, range: Range) {
    this.#undo = undo;
    this.#range = range;
    this.#compare = range.reverse ? (a, b) => compareKeys(b, a) : compareKeys;
  }

  merge(rows: Rows): Rows[] {
    const undone = this.#takeUpTo(rows.keys.at(-1));
    if (undone.length === 0) return [rows];
    const packer = new RowPacker();
    let next = 0;
    for (const [index, key] of rows.keys.entries()) {
      while (next < undone.length && this.#compare(undone[next] as string, key) <= 0) {
        this.#restore(packer, undone[next++] as string);
      }
      if (this.#undo.entries.has(key)) continue;
      const value = rows.values[index] as Uint8Array;
      packer.add(key, { value, expiresAt: rows.expiries[index] as number });
    }
    return packer.take();
  }

  finish(): Rows[] {
    const packer = new RowPacker();
    for (const key of this.#takeUpTo(undefined)) this.#restore(packer, key);
    return packer.take();
  }

  #restore(packer: RowPacker, key: string): void {
    const entry = this.#undo.entries.get(key);
    if (entry) packer.add(key, entry);
  }

  #takeUpTo(last: string | undefined): string[] {
    const added = this.#undo.keys.slice(this.#keysSeen).filter((key) => this.#isAhead(key));
    this.#keysSeen = this.#undo.keys.length;
    this.#runs.push(added.sort((a, b) => this.#compare(b, a)));
    this.#passed = last;
    const taken: string[] = [];
    for (const run of this.#runs) {
      while (run.length > 0 && (last === undefined || !this.#isAhead(run.at(-1) as string))) {
        taken.push(run.pop() as string);
      }
    }
    this.#runs = this.#runs.filter((run) => run.length > 0);
    return taken.sort(this.#compare);
  }

  #isAhead(key: string): boolean {
    const { gte, lt } = this.#range;
    return (
      (gte === undefined || compareKeys(key, gte) >= 0) &&
      (lt === undefined || compareKeys(key, lt) < 0) &&
      (this.#passed === undefined || this.#compare(key, this.#passed) > 0)
    );
  }
}
