import type { SojournError } from '@sojourn/serializer';
import { CREDIT_WINDOW, Down } from '@sojourn/serializer/protocol';
import { Call, type Draft, type Pushed } from './call.js';
import { type CallSite, pointAt } from './call-site.js';
import type { Requests } from './requests.js';

type Recover = (error: SojournError) => Promise<Pushed | undefined>;

const reject: Recover = (error) => Promise.reject(error);

export function hasContent([tag]: Pushed): boolean {
  return tag !== Down.Progress && tag !== Down.Ready;
}

function costOf(message: Pushed): number {
  return typeof message[2] === 'number' ? message[2] : 0;
}

/**
 * An open-ended request, for one reader. A message counts as consumed when the reader asks for the
 * next, and the server sends only so much past that: this is what bounds `#buffer`.
 */
export class Channel extends Call {
  /** Whether the server has sent anything on it. */
  heard = false;
  /** Messages with something for the user. */
  arrived = 0;
  /** A watch has its first result, or a subscription its `Ready`. */
  hasStarted = false;

  readonly #requests: Requests;
  readonly #site: CallSite;
  #buffer: Pushed[] = [];
  #error: SojournError | undefined;
  #owed = 0;
  #resolve: ((next: Pushed | undefined | Promise<Pushed | undefined>) => void) | undefined;
  #recover: Recover = reject;

  constructor(requests: Requests, draft: Draft, deadline: number, site: CallSite) {
    super(draft, deadline);
    this.#requests = requests;
    this.#site = site;
  }

  /**
   * The next message, or undefined at the end. A failure comes after what arrived before it, and is
   * given to `recover`, or else thrown. It makes one promise: with thousands of readers waiting, each
   * further one is garbage that has grown old.
   */
  read(recover: Recover = reject): Promise<Pushed | undefined> {
    if (this.#owed >= CREDIT_WINDOW / 4) {
      this.#requests.credit(this, this.#owed);
      this.#owed = 0;
    }
    return new Promise((resolve) => {
      this.#resolve = resolve;
      this.#recover = recover;
      if (this.#buffer.length > 0 || this.settled) this.#wake();
    });
  }

  /** Ends it here and on the server, and drops what was not read. */
  cancel(): void {
    this.#requests.cancel(this);
    this.#buffer = [];
    this.#error = undefined;
    this.#wake();
  }

  override push(message: Pushed): void {
    this.heard = true;
    this.deadline = Infinity;
    if (hasContent(message)) this.arrived++;
    this.hasStarted ||= message[0] === Down.Ready || message[0] === Down.Items;
    // Progress costs no credit, so it would pile up behind a reader that has stalled.
    if (message[0] === Down.Progress && this.#buffer.at(-1)?.[0] === Down.Progress) {
      this.#buffer.pop();
    }
    if (this.#resolve === undefined) this.#buffer.push(message);
    else this.#wake(message);
  }

  override survivesDisconnect(): boolean {
    return !this.heard;
  }

  succeed(): void {
    this.#wake();
  }

  fail(error: SojournError): void {
    this.#error = pointAt(error, this.#site);
    this.#wake();
  }

  /** A reader waits only while the buffer is empty. */
  #wake(arrived?: Pushed): void {
    const resolve = this.#resolve;
    if (resolve === undefined) return;
    this.#resolve = undefined;
    const message = arrived ?? this.#buffer.shift();
    if (message) this.#owed += costOf(message);
    resolve(message ?? (this.#error && this.#recover(this.#error)));
  }
}
