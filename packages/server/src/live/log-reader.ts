import {
  type Commit,
  follows,
  type Head,
  type Store,
  samePosition,
  type Write,
} from '../store/store.js';
import { cursorExpired, formatCursor, type Place } from './cursor.js';

const PAGE_WRITES = 1024;
const PAGE_BYTES = 512 * 1024;
const MAX_OFFERED_BYTES = 8 * 1024 * 1024;
const WRITE_OVERHEAD = 128;

function sizeOf({ before, after }: Write): number {
  return (before?.value.length ?? 0) + (after?.value.length ?? 0) + WRITE_OVERHEAD;
}

/** Consecutive writes of a log, few enough to evaluate and send in one go. */
export class ChangePage {
  readonly writes: Write[] = [];
  readonly start: Place;
  end: Place;
  readonly #commits: Commit[] = [];
  readonly #offsets: number[] = [];
  readonly #cursors: string[] = [];

  constructor(start: Place) {
    this.start = this.end = start;
  }

  add(commit: Commit, offset: number): void {
    this.writes.push(commit.writes[offset] as Write);
    this.#commits.push(commit);
    this.#offsets.push(offset);
  }

  revisionOf(change: number): number {
    return (this.#commits[change] as Commit).head.revision;
  }

  /** The place after the first `count` changes. */
  placeAfter(count: number): Place {
    if (count >= this.writes.length) return this.end;
    return count === 0 ? this.start : this.#placeOf(count - 1);
  }

  cursorOf(change: number): string {
    this.#cursors[change] ??= formatCursor(this.#placeOf(change));
    return this.#cursors[change];
  }

  #placeOf(change: number): Place {
    return placeIn(this.#commits[change] as Commit, (this.#offsets[change] as number) + 1);
  }
}

function placeIn(commit: Commit, consumed: number): Place {
  const { revision, stamp } = commit.head;
  return consumed < commit.writes.length
    ? { revision, stamp, consumed, commit }
    : { revision, stamp };
}

/** Reads a map's log from a place on, and checks that each commit follows the one before. */
export class LogReader {
  place: Place;
  readonly #store: Store;
  readonly #map: string;
  /** From the one that `place` is in or before. */
  #commits: Commit[];
  #offeredBytes = 0;

  constructor(store: Store, map: string, place: Place) {
    this.#store = store;
    this.#map = map;
    this.place = place;
    this.#commits = place.commit === undefined ? [] : [place.commit];
  }

  get hasCommits(): boolean {
    return this.#commits.length > 0;
  }

  get writesAtHand(): number {
    return this.#commits.reduce((count, { writes }) => count + writes.length, 0);
  }

  get lastRevision(): number {
    return (this.#commits.at(-1)?.head ?? this.place).revision;
  }

  get #atCommitEnd(): boolean {
    return this.place.consumed === undefined;
  }

  /** Takes a commit that has just been made, to save reading it. Returns whether it did. */
  offer(commit: Commit): boolean {
    const last = this.#commits.at(-1)?.head ?? (this.#atCommitEnd ? this.place : undefined);
    if (last === undefined || !follows(commit, last)) return false;
    if (this.#offeredBytes > MAX_OFFERED_BYTES && this.hasCommits) return false;
    this.#offeredBytes += weigh(commit);
    this.#commits.push(commit);
    return true;
  }

  /** Throws `CURSOR_EXPIRED` if the log does not go on from the reader's place. */
  async fill(): Promise<Head> {
    const { place } = this;
    const whole = this.#atCommitEnd;
    const from = place.revision + Number(whole);
    const { head, commits } = await this.#store.readLog(this.#map, from, PAGE_BYTES);
    const [first] = commits;
    const goesOn = whole
      ? ((first && follows(first, place)) ?? samePosition(head, place))
      : first && samePosition(first.head, place);
    if (!goesOn) throw cursorExpired();
    if (commits.length >= this.#commits.length) this.#commits = [...commits];
    return head;
  }

  /** The next page of what is at hand, which ends at `until` at the latest. It does not move. */
  peek(until?: Place): ChangePage | undefined {
    const page = new ChangePage(this.place);
    let offset = this.place.consumed ?? 0;
    let bytes = 0;
    for (const commit of this.#commits) {
      const { writes, head } = commit;
      const isLast = head.revision === until?.revision;
      // A commit is split only where it is too large for a page of its own.
      if (page.writes.length > 0 && page.writes.length + writes.length > PAGE_WRITES) break;
      const end = Math.min(writes.length, (isLast ? until.consumed : undefined) ?? writes.length);
      for (; offset < end && page.writes.length < PAGE_WRITES && bytes < PAGE_BYTES; offset++) {
        page.add(commit, offset);
        bytes += sizeOf(writes[offset] as Write);
      }
      page.end = placeIn(commit, offset);
      if (isLast || offset < writes.length || bytes >= PAGE_BYTES) break;
      offset = 0;
    }
    return page.end === page.start ? undefined : page;
  }

  moveTo(place: Place): void {
    this.place = place;
    const next = place.revision + Number(this.#atCommitEnd);
    while ((this.#commits[0]?.head.revision ?? next) < next) {
      this.#offeredBytes = Math.max(0, this.#offeredBytes - weigh(this.#commits.shift() as Commit));
    }
  }
}

function weigh({ writes }: Commit): number {
  return writes.reduce((bytes, write) => bytes + sizeOf(write), WRITE_OVERHEAD);
}
