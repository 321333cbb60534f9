// A change record may hold only the patch that undoes a write. The value after such a write is the value
// before the key's next write, or the stored one if there is none. So reading a patched write takes
// the key's later patches, up to the first record that has a whole value.
import { CostMeter } from '../base/cost.js';
import { Pacer, paced, type Steps } from '../base/pacing.js';
import type { Entry, Write } from '../model/entry.js';
import { isPatched, type StoredCommit } from './commit-record.js';
import { PatchedValue } from './patch.js';
import {
  bytesOfWrite,
  type Commit,
  follows,
  type Head,
  type LogPage,
  PAGE_BYTES,
  type Position,
} from './store.js';

/** Past about this much memory an index takes no new keys, and later pages get a new index. */
const WINDOW_BYTES = 16 * 1024 * 1024;
const KEY_OVERHEAD = 160;
const LINK_OVERHEAD = 40;

/** One map's records and entries. The map may move on between two answers. */
export interface LogSource {
  /** As `Store.readLog`, with `maxBytes` counting the records as they are stored. */
  readRecords(revision: number, maxBytes: number): Promise<RecordPage>;
  get(
    keys: readonly string[],
    maxBytes: number,
  ): Promise<{ at: Position; entries: readonly (Entry | undefined)[] }>;
}

export interface RecordPage {
  readonly head: Head;
  readonly commits: readonly StoredCommit[];
}

/** Turns a store's change records into commits with whole values. */
export class LogExpander {
  readonly #indexes = new Map<string, PatchIndex>();
  readonly #windowBytes: number;

  constructor(windowBytes = WINDOW_BYTES) {
    this.#windowBytes = windowBytes;
  }

  async read(map: string, source: LogSource, revision: number, maxBytes: number): Promise<LogPage> {
    const known = this.#indexes.get(map);
    const wanted = maxBytes * (known?.storedShare ?? 1);
    const { head, commits } = await source.readRecords(revision, Math.ceil(wanted));
    const [first] = commits;
    if (first === undefined || !commits.some(({ writes }) => writes.some(isPatched))) {
      if (known !== undefined) known.storedShare = Math.min(1, 2 * known.storedShare);
      return { head, commits: commits as Commit[] };
    }
    const page = firstBytes(commits, maxBytes);
    let index = known?.take(page) ? known : undefined;
    if (index === undefined) {
      index = new PatchIndex(
        { revision: revision - 1, stamp: first.previousStamp },
        this.#windowBytes,
      );
      index.take(page);
      this.#indexes.set(map, index);
    }
    index.lowestRead = Math.min(index.lowestRead, revision);
    const values = await index.valuesAfter(page, source);
    if (values !== undefined) return { head, commits: await paced(expand(page, values)) };
    if (this.#indexes.get(map) === index) this.#indexes.delete(map);
    // An older index may have followed a history that was rewound past this page.
    return index === known ? this.read(map, source, revision, maxBytes) : { head, commits: [] };
  }

  /** Called every few seconds. It drops each index of which the readers have left most behind. */
  dropPassed(): void {
    for (const [map, index] of this.#indexes) {
      if (index.isPassed) this.#indexes.delete(map);
      index.lowestRead = Number.POSITIVE_INFINITY;
    }
  }
}

function wholeBytes(write: StoredCommit['writes'][number]): number {
  return isPatched(write) ? 2 * write.afterBytes : bytesOfWrite(write);
}

/** The first commits, up to and including the one whose whole values reach `maxBytes`. */
function firstBytes(commits: readonly StoredCommit[], maxBytes: number): readonly StoredCommit[] {
  let bytes = 0;
  const last = commits.findIndex(({ writes }) => {
    for (const write of writes) bytes += wholeBytes(write);
    return bytes >= maxBytes;
  });
  return last < 0 ? commits : commits.slice(0, last + 1);
}

/** `values` has what the patched keys held after the last commit, and is used up. */
function* expand(page: readonly StoredCommit[], values: Map<string, Uint8Array>): Steps<Commit[]> {
  const meter = new CostMeter();
  const commits: Commit[] = [];
  for (const commit of page.toReversed()) {
    const writes: Write[] = [];
    for (const stored of commit.writes.toReversed()) {
      const { key } = stored;
      const value = values.get(key) as Uint8Array;
      const write = isPatched(stored)
        ? {
            key,
            before: {
              value: new PatchedValue(value).apply(stored.undo).bytes,
              expiresAt: stored.expiredAt,
            },
            after: { value, expiresAt: stored.expiresAt },
          }
        : stored;
      if (write.before && values.has(key)) values.set(key, write.before.value);
      writes.push(write);
      if (meter.add(write.before?.value.length)) yield;
    }
    commits.push({ ...commit, writes: writes.reverse() });
  }
  return commits.reverse();
}

/** Of one key, oldest first. A link is a write's patch as latin1 text, or else the whole value before it. */
interface Chain {
  readonly revisions: number[];
  readonly links: (string | Uint8Array)[];
}

/** The patches that follow a position in a map's log, by key. All readers of that stretch share it. */
class PatchIndex {
  /** The first revision that was asked for lately. */
  lowestRead = Number.POSITIVE_INFINITY;
  /** About what the records take, as a share of their whole values. It sizes the next read. */
  storedShare = 1;
  readonly #origin: number;
  readonly #windowBytes: number;
  /** The stamp of each revision from the origin on. */
  readonly #stamps: number[];
  readonly #chains = new Map<string, Chain>();
  #bytes = 0;
  /** Every patched write up to this revision has its link. Later ones have one only to end a chain. */
  #coveredTo: number;

  constructor(origin: Position, windowBytes: number) {
    this.#windowBytes = windowBytes;
    this.#origin = this.#coveredTo = origin.revision;
    this.#stamps = [origin.stamp];
  }

  get isPassed(): boolean {
    return this.lowestRead - this.#origin > 1 + this.#stamps.length / 2;
  }

  /** Adds those commits of a page that are new. Returns whether the index can serve the page. */
  take(page: readonly StoredCommit[]): boolean {
    const [first, last] = [page[0], page.at(-1)] as [StoredCommit, StoredCommit];
    const hasRoom = this.#isOpen;
    let [stored, whole] = [1, 1];
    for (const commit of page) {
      this.#add(commit, hasRoom);
      for (const write of commit.writes) {
        stored += isPatched(write) ? LINK_OVERHEAD + write.undo.length : bytesOfWrite(write);
        whole += wholeBytes(write);
      }
    }
    this.storedShare = Math.min(1, stored / whole);
    const { revision } = last.head;
    return (
      first.head.revision > this.#origin && revision <= this.#coveredTo && this.#has(last.head)
    );
  }

  /** What the page's patched keys held after it. Undefined if the log was trimmed or rewound meanwhile. */
  async valuesAfter(
    page: readonly StoredCommit[],
    source: LogSource,
  ): Promise<Map<string, Uint8Array> | undefined> {
    const { revision } = (page.at(-1) as StoredCommit).head;
    const patched = page.flatMap(({ writes }) => writes.filter(isPatched));
    const keys = [...new Set(patched.map(({ key }) => key))];
    const values = new Map<string, Uint8Array>();
    const pacer = new Pacer();
    for (let done = 0; done < keys.length; ) {
      const { at, entries } = await source.get(keys.slice(done, done + 1024), 4 * PAGE_BYTES);
      if (at.revision < revision || !(await this.#reach(at, source, pacer))) return undefined;
      for (const entry of entries) {
        const key = keys[done++] as string;
        values.set(key, await paced(this.#rewind(key, entry?.value, at.revision, revision), pacer));
        if (pacer.isDue) await pacer.pause();
      }
    }
    return values;
  }

  /** The key's value at the revision `to`, given the one that it has at the revision `from`. */
  *#rewind(
    key: string,
    stored: Uint8Array | undefined,
    from: number,
    to: number,
  ): Steps<Uint8Array> {
    const { revisions, links } = this.#chains.get(key) as Chain;
    const [first, last] = [countUpTo(revisions, to), countUpTo(revisions, from)];
    // A page that ends a key's chain itself needs no later value of that key.
    if (typeof links[first - 1] !== 'string') return new Uint8Array(0);
    let end = first;
    while (end < last && typeof links[end] === 'string') end++;
    const base = (end < last ? links[end] : stored) as Uint8Array;
    if (end === first) return base;
    const value = new PatchedValue(base);
    for (const meter = new CostMeter(); end > first; ) {
      value.apply(Buffer.from(links[--end] as string, 'latin1'));
      // A patch may shift the whole value.
      if (meter.add(base.length / 16)) yield;
    }
    return value.bytes;
  }

  async #reach(target: Position, source: LogSource, pacer: Pacer): Promise<boolean> {
    while (this.#end.revision < target.revision) {
      const { revision } = this.#end;
      for (const commit of (await source.readRecords(revision + 1, PAGE_BYTES)).commits) {
        this.#add(commit, this.#isOpen);
        if (pacer.isDue) await pacer.pause();
      }
      if (this.#end.revision === revision) return false;
    }
    return this.#has(target);
  }

  /** Ignores any commit but the next, since concurrent readers fetch the same pages. */
  #add(commit: StoredCommit, startsChains: boolean): void {
    if (!follows(commit, this.#end)) return;
    const { revision, stamp } = commit.head;
    for (const write of commit.writes) {
      let chain = this.#chains.get(write.key);
      const goesOn = typeof chain?.links.at(-1) === 'string';
      if (!goesOn && !(startsChains && isPatched(write))) continue;
      if (chain === undefined) {
        chain = { revisions: [], links: [] };
        this.#chains.set(write.key, chain);
        this.#bytes += KEY_OVERHEAD + write.key.length;
      }
      // Copied, or each link would pin its whole record.
      const link = isPatched(write)
        ? Buffer.from(write.undo).toString('latin1')
        : new Uint8Array((write.before as Entry).value);
      chain.revisions.push(revision);
      chain.links.push(link);
      this.#bytes += LINK_OVERHEAD + link.length;
    }
    this.#stamps.push(stamp);
    this.#bytes += 8;
    if (startsChains) this.#coveredTo = revision;
  }

  get #isOpen(): boolean {
    return this.#bytes < this.#windowBytes && this.#coveredTo === this.#end.revision;
  }

  #has({ revision, stamp }: Position): boolean {
    return this.#stamps[revision - this.#origin] === stamp;
  }

  get #end(): Position {
    const steps = this.#stamps.length - 1;
    return { revision: this.#origin + steps, stamp: this.#stamps[steps] as number };
  }
}

/** How many of the sorted numbers are at most `most`. */
function countUpTo(sorted: readonly number[], most: number): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((sorted[middle] as number) <= most) low = middle + 1;
    else high = middle;
  }
  return low;
}
