import type { SojournError } from '@sojourn/serializer';
import { CREDIT_WINDOW, Down } from '@sojourn/serializer/protocol';
import { Call, type Draft, type Pushed } from './call.js';
import { type CallSite, pointAt } from './call-site.js';
import type { Requests } from './requests.js';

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

  readonly #requests: Requests;
  readonly #site: CallSite;
  #buffer: Pushed[] = [];
  #error: SojournError | undefined;
  #owed = 0;
  #wake: (() => void) | undefined;

  constructor(requests: Requests, draft: Draft, deadline: number, site: CallSite) {
    super(draft, deadline);
    this.#requests = requests;
    this.#site = site;
  }

  /** The next message, or undefined at the end. A failure comes after what arrived before it. */
  async read(): Promise<Pushed | undefined> {
    if (this.#owed >= CREDIT_WINDOW / 4) {
      this.#requests.credit(this, this.#owed);
      this.#owed = 0;
    }
    while (this.#buffer.length === 0 && !this.settled) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
    const message = this.#buffer.shift();
    if (message) this.#owed += costOf(message);
    else if (this.#error) throw this.#error;
    return message;
  }

  /** Ends it here and on the server, and drops what was not read. */
  cancel(): void {
    this.#requests.cancel(this);
    this.#buffer = [];
    this.#error = undefined;
    this.#wake?.();
  }

  override push(message: Pushed): void {
    this.heard = true;
    this.deadline = Infinity;
    // Progress costs no credit, so it would pile up behind a reader that has stalled.
    if (message[0] === Down.Progress && this.#buffer.at(-1)?.[0] === Down.Progress) {
      this.#buffer.pop();
    }
    this.#buffer.push(message);
    this.#wake?.();
  }

  override survivesDisconnect(): boolean {
    return !this.heard;
  }

  succeed(): void {
    this.#wake?.();
  }

  fail(error: SojournError): void {
    this.#error = pointAt(error, this.#site);
    this.#wake?.();
  }
}
