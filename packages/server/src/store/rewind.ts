import { compareKeys } from '@sojourn/serializer/protocol';
import { paced } from '../base/pacing.js';
import { type Entry, earlierExpiry } from '../model/entry.js';
import { type Range, rangeAfter } from '../model/key-range.js';
import { fromSortKey, toSortKey } from '../model/sort-key.js';
import { type SpanPage, type SpanRead, spanOfKeys, spanThrough } from '../model/spans.js';
import { isPatched, type StoredCommit } from './commit-record.js';
import { emptyRows, entriesOf } from './entry-record.js';
import { snapshotClosed } from './failures.js';
import { RowPacker } from './pages.js';
import {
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
  readLog(revision: number): Promise<readonly StoredCommit[]>;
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

function headBefore({ head, previousStamp, writes }: StoredCommit): Head {
  let { size, nextExpiry } = head;
  for (const write of writes) {
    if (!isPatched(write)) size += (write.before ? 1 : 0) - (write.after ? 1 : 0);
    const expiredAt = isPatched(write) ? write.expiredAt : write.before?.expiresAt;
    if (expiredAt) nextExpiry = earlierExpiry(nextExpiry, expiredAt);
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
    return entries.map((entry, index) =>
      this.#undo.entryOf(keys[index] as string, entry, at.revision),
    );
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
    let passed: string | undefined;
    for await (const { at, rows: found } of this.#source.scan(range, firstRows)) {
      await this.#undo.mustReach(at);
      const rows = this.#undo.hasPatches
        ? await paced(this.#undo.unpatchRows(found, at.revision))
        : found;
      this.#checkOpen();
      const last = rows.keys.at(-1);
      if (last === undefined) continue;
      if (this.#undo.entries.size === 0) yield rows;
      else yield* await this.#merge(rows, range, passed, last);
      passed = last;
    }
    if (this.#undo.entries.size > 0)
      yield* await this.#merge(emptyRows(), range, passed, undefined);
  }

  /** Puts back the undone entries that lie after the key `passed`, up to and including `last`. */
  async #merge(
    rows: Rows,
    range: Range,
    passed: string | undefined,
    last: string | undefined,
  ): Promise<Rows[]> {
    const { entries, keys } = this.#undo;
    while (keys.unsortedCount > 0) await paced(keys.sort());
    const rest = spanOfKeys(passed === undefined ? range : rangeAfter(range, passed));
    const undone = keys
      .within(last === undefined ? rest : spanThrough(rest, toSortKey(last)))
      .map(fromSortKey);
    if (undone.length === 0) return rows.keys.length > 0 ? [rows] : [];
    const merged = entriesOf(rows).filter(({ key }) => !entries.has(key));
    for (const key of undone) {
      const entry = entries.get(key);
      if (entry !== undefined) merged.push({ key, ...entry });
    }
    const [packer, direction] = [new RowPacker(), range.reverse ? -1 : 1];
    for (const entry of merged.sort((a, b) => direction * compareKeys(a.key, b.key)))
      packer.add(entry.key, entry);
    return packer.take();
  }

  #checkOpen(): void {
    if (this.#closed) throw snapshotClosed();
  }
}
