import type { Write } from '../model/entry.js';
import { type Commit, follows, type Head, type Store, samePosition } from '../store/store.js';
import { cursorExpired, formatPosition, type LogOffset } from './cursor.js';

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
  readonly start: LogOffset;
  end: LogOffset;
  readonly #commits: Commit[] = [];
  readonly #indexes: number[] = [];
  readonly #positions: string[] = [];

  constructor(start: LogOffset) {
    this.start = this.end = start;
  }

  add(commit: Commit, index: number): void {
    this.writes.push(commit.writes[index] as Write);
    this.#commits.push(commit);
    this.#indexes.push(index);
  }

  revisionOf(change: number): number {
    return (this.#commits[change] as Commit).head.revision;
  }

  /** The offset after the first `count` changes. */
  offsetAfter(count: number): LogOffset {
    if (count >= this.writes.length) return this.end;
    return count === 0 ? this.start : this.#offsetOf(count - 1);
  }

  positionOf(change: number): string {
    this.#positions[change] ??= formatPosition(this.#offsetOf(change));
    return this.#positions[change];
  }

  #offsetOf(change: number): LogOffset {
    return offsetIn(this.#commits[change] as Commit, (this.#indexes[change] as number) + 1);
  }
}

function offsetIn(commit: Commit, consumed: number): LogOffset {
  const { revision, stamp } = commit.head;
  return consumed < commit.writes.length
    ? { revision, stamp, consumed, commit }
    : { revision, stamp };
}

/** Reads a map's log from an offset on, and checks that each commit follows the one before. */
export class LogReader {
  offset: LogOffset;
  readonly #store: Store;
  readonly #map: string;
  /** From the one that `offset` is in or before. */
  #commits: Commit[];
  #offeredBytes = 0;

  constructor(store: Store, map: string, offset: LogOffset) {
    this.#store = store;
    this.#map = map;
    this.offset = offset;
    this.#commits = offset.commit === undefined ? [] : [offset.commit];
  }

  get hasCommits(): boolean {
    return this.#commits.length > 0;
  }

  get writesAtHand(): number {
    return this.#commits.reduce((count, { writes }) => count + writes.length, 0);
  }

  get lastRevision(): number {
    return (this.#commits.at(-1)?.head ?? this.offset).revision;
  }

  get #atCommitEnd(): boolean {
    return this.offset.consumed === undefined;
  }

  /** Takes a commit that has just been made, to save reading it. Returns whether it did. */
  offer(commit: Commit): boolean {
    const last = this.#commits.at(-1)?.head ?? (this.#atCommitEnd ? this.offset : undefined);
    if (last === undefined || !follows(commit, last)) return false;
    if (this.#offeredBytes > MAX_OFFERED_BYTES && this.hasCommits) return false;
    this.#offeredBytes += weigh(commit);
    this.#commits.push(commit);
    return true;
  }

  /** Throws `CURSOR_EXPIRED` if the log does not go on from the reader's offset. */
  async fill(): Promise<Head> {
    const { offset } = this;
    const whole = this.#atCommitEnd;
    const from = offset.revision + Number(whole);
    const { head, commits } = await this.#store.readLog(this.#map, from, PAGE_BYTES);
    const [first] = commits;
    const goesOn = whole
      ? ((first && follows(first, offset)) ?? samePosition(head, offset))
      : first && samePosition(first.head, offset);
    if (!goesOn) throw cursorExpired();
    if (commits.length >= this.#commits.length) this.#commits = [...commits];
    return head;
  }

  /** The next page of what is at hand, which ends at `until` at the latest. It does not move. */
  peek(until?: LogOffset): ChangePage | undefined {
    const page = new ChangePage(this.offset);
    let index = this.offset.consumed ?? 0;
    let bytes = 0;
    for (const commit of this.#commits) {
      const { writes, head } = commit;
      const isLast = head.revision === until?.revision;
      // A commit is split only where it is too large for a page of its own.
      if (page.writes.length > 0 && page.writes.length + writes.length > PAGE_WRITES) break;
      const end = Math.min(writes.length, (isLast ? until.consumed : undefined) ?? writes.length);
      for (; index < end && page.writes.length < PAGE_WRITES && bytes < PAGE_BYTES; index++) {
        page.add(commit, index);
        bytes += sizeOf(writes[index] as Write);
      }
      page.end = offsetIn(commit, index);
      if (isLast || index < writes.length || bytes >= PAGE_BYTES) break;
      index = 0;
    }
    return page.end === page.start ? undefined : page;
  }

  /** All that is at hand, which it moves past. Only for a reader that is never inside a commit. */
  takeCommits(): Commit[] {
    const commits = this.#commits.splice(0);
    const { revision, stamp } = commits.at(-1)?.head ?? this.offset;
    this.offset = { revision, stamp };
    this.#offeredBytes = 0;
    return commits;
  }

  moveTo(offset: LogOffset): void {
    this.offset = offset;
    const next = offset.revision + Number(this.#atCommitEnd);
    while ((this.#commits[0]?.head.revision ?? next) < next) {
      this.#offeredBytes = Math.max(0, this.#offeredBytes - weigh(this.#commits.shift() as Commit));
    }
  }
}

function weigh({ writes }: Commit): number {
  return writes.reduce((bytes, write) => bytes + sizeOf(write), WRITE_OVERHEAD);
}
