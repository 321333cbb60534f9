import type { Write } from '../model/entry.js';
import type { Match } from '../model/entry-jobs.js';
import type { ChangeEvent, Requester, ResponseStream } from '../query/requester.js';
import type { ChangeConsumer } from './cohort.js';
import { type CursorSeal, compareOffsets, formatPosition, type LogOffset } from './cursor.js';
import type { ChangePage } from './log-reader.js';

const PROGRESS_MS = 500;

/** The server's end of a subscription: what it has sent, and how far. */
export class Subscriber implements ChangeConsumer {
  readonly showsWholeCommits = false;
  readonly stream: ResponseStream;
  /** Its signal also aborts when the subscription is to go on in another way. */
  requester: Requester;
  seal: CursorSeal;
  /** The client has been sent all that concerns it up to here. */
  offset: LogOffset = { revision: -1, stamp: 0 };
  /** For one that resumes: where the log ended when it did. */
  goal: LogOffset | undefined;
  /** It takes no change past this commit, and says when it has come there. */
  barrier: { readonly at: LogOffset; reached(): void } | undefined;
  #progressAt = 0;
  readonly #logMs: number;
  #reported: LogOffset | undefined;

  constructor(stream: ResponseStream, seal: CursorSeal, logMs: number) {
    this.#logMs = logMs;
    this.stream = stream;
    this.requester = stream;
    this.seal = seal;
  }

  get catchingUp(): boolean {
    return this.goal !== undefined || this.barrier !== undefined;
  }

  get hasRoom(): boolean {
    return this.stream.hasRoom;
  }

  room(): Promise<void> {
    return this.stream.room();
  }

  take(page: ChangePage, all: readonly Match[], offset: LogOffset): void {
    const end = this.barrier?.at.revision;
    const matches =
      end === undefined ? all : all.filter(({ change }) => page.revisionOf(change) <= end);
    const changes = matches.map(({ change, before, after }): ChangeEvent => {
      const { key } = page.writes[change] as Write;
      const [value, previous] = [after, before] as [Uint8Array | null, Uint8Array | null];
      return { cursor: this.seal.seal(page.positionOf(change)), key, value, previous };
    });
    if (changes.length > 0) this.stream.sendChanges(changes);
    if (changes.length === 0 || this.catchingUp) this.progress(offset);
    else this.#moveTo(offset);
  }

  progress(reached: LogOffset): void {
    // A cohort in the middle of a page reports the page's start, which this one may be past.
    if (compareOffsets(reached, this.offset) < 0) return;
    const { barrier } = this;
    const isAtBarrier = barrier !== undefined && compareOffsets(reached, barrier.at) >= 0;
    const offset = this.#moveTo(isAtBarrier ? barrier.at : reached);
    if (this.goal !== undefined && compareOffsets(offset, this.goal) >= 0) this.ready(offset);
    if (isAtBarrier) barrier.reached();
    else this.#report(offset);
  }

  #report(offset: LogOffset): void {
    const now = performance.now();
    const isRepeat = this.#reported !== undefined && compareOffsets(offset, this.#reported) === 0;
    // A cursor at revision 0 expires by its age, so it is renewed although it has not moved.
    if (isRepeat && (offset.revision > 0 || now - this.#progressAt < this.#logMs / 16)) return;
    if (!this.hasRoom || now - this.#progressAt < PROGRESS_MS) return;
    this.#reported = offset;
    this.#progressAt = now;
    this.stream.sendProgress(this.seal.seal(formatPosition(offset)));
  }

  ready(offset: LogOffset): void {
    this.goal = undefined;
    this.#progressAt = performance.now();
    this.stream.sendReady(this.seal.seal(formatPosition(offset)));
  }

  /** Without the commit that the offset may hold. */
  #moveTo({ revision, stamp, consumed }: LogOffset): LogOffset {
    this.offset = { revision, stamp, consumed };
    return this.offset;
  }
}
