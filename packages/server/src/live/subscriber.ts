import type { Write } from '../model/entry.js';
import type { Match } from '../model/entry-jobs.js';
import type { ChangeEvent, Requester, ResponseStream } from '../query/requester.js';
import type { SignIn } from '../rules/sign-in.js';
import type { ChangeConsumer } from './cohort.js';
import { type CursorSeal, compareOffsets, formatPosition, type LogOffset } from './cursor.js';
import type { ChangePage } from './log-reader.js';
import type { Progress } from './progress.js';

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
  /** Its filter takes no change past this commit. It says when it has come there. */
  barrier: { readonly at: LogOffset; reached(): void } | undefined;
  /** It is on its way from one visibility to another, so its offset does not tell what it has shown. */
  isInTransition = false;
  readonly #user: SignIn | undefined;
  readonly #sent: Progress;
  #progressAt = 0;
  readonly #logMs: number;
  #reported: LogOffset | undefined;

  constructor(
    stream: ResponseStream,
    seal: CursorSeal,
    logMs: number,
    signIn: SignIn | undefined,
    sent: Progress,
  ) {
    this.#user = signIn;
    this.#sent = sent;
    this.#logMs = logMs;
    this.stream = stream;
    this.requester = stream;
    this.seal = seal;
  }

  /** The commits up to a barrier need no further check: they were made before the facts were last confirmed. */
  get signIn(): SignIn | undefined {
    return this.barrier ? undefined : this.#user;
  }

  get catchingUp(): boolean {
    return this.goal !== undefined || this.barrier !== undefined || this.#sent.isAwaited;
  }

  get hasRoom(): boolean {
    return this.stream.hasRoom;
  }

  room(): Promise<void> {
    return this.stream.room();
  }

  take(page: ChangePage, matches: readonly Match[], offset: LogOffset): void {
    const changes = matches.map(({ change, before, after }): ChangeEvent => {
      const { key } = page.writes[change] as Write;
      const [value, previous] = [after, before] as [Uint8Array | null, Uint8Array | null];
      return { cursor: this.seal.seal(page.positionOf(change)), key, value, previous };
    });
    if (changes.length > 0) this.stream.sendChanges(changes);
    if (changes.length === 0 || this.catchingUp) this.#advance(offset);
    else this.#moveTo(offset);
  }

  progress(reached: LogOffset): void {
    // A transition delivers the rest of a commit with no check of the facts, so only a delivery may move into one.
    const begins = reached.consumed !== undefined && reached.revision !== this.offset.revision;
    if (!begins || this.#user === undefined) this.#advance(reached);
  }

  left(offset: LogOffset): void {
    if (this.isInTransition && !this.barrier) this.progress(offset);
  }

  /** It has shown all up to its offset, by the user's latest claims and facts. */
  endTransition(): void {
    this.isInTransition = false;
    this.#moveTo(this.offset);
  }

  beginTransition(): void {
    this.isInTransition = true;
    this.#sent.reset();
  }

  #advance(reached: LogOffset): void {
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
    this.#moveTo(offset);
  }

  /** Without the commit that the offset may hold. */
  #moveTo({ revision, stamp, consumed }: LogOffset): LogOffset {
    this.offset = { revision, stamp, consumed };
    if (!this.isInTransition && this.goal === undefined) this.#sent.pass(this.offset);
    return this.offset;
  }
}
