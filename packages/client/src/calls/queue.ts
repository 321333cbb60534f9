import type { Call } from './call.js';

/** The calls that wait to be sent, linked through themselves so that queueing allocates nothing. */
export class Queue {
  length = 0;
  first: Call | undefined;
  #last: Call | undefined;
  /** Queries are mostly awaited in the order made, so the next one goes in behind this. */
  #lastInserted: Call | undefined;

  push(call: Call): void {
    if (this.#last) this.#last.next = call;
    else this.first = call;
    this.#last = call;
    this.length++;
  }

  /** Puts the call before those with a later place. */
  insert(call: Call): void {
    const hint = this.#lastInserted;
    let before = hint && hint.place < call.place ? hint : this.first;
    if (!before || (this.#last as Call).place < call.place) this.push(call);
    else if (before.place > call.place) this.unshift(call);
    else {
      while (before.next && before.next.place < call.place) before = before.next;
      call.next = before.next;
      before.next = call;
      this.length++;
    }
    this.#lastInserted = call;
  }

  unshift(call: Call): void {
    call.next = this.first;
    this.first = call;
    this.#last ??= call;
    this.length++;
  }

  shift(): Call | undefined {
    const call = this.first;
    if (!call) return undefined;
    this.first = call.next;
    this.#lastInserted = undefined;
    if (!this.first) this.#last = undefined;
    call.next = undefined;
    this.length--;
    return call;
  }

  dropSettled(): void {
    for (let left = this.length; left > 0; left--) {
      const call = this.shift() as Call;
      if (!call.settled) this.push(call);
    }
  }

  *[Symbol.iterator](): Generator<Call> {
    for (let call = this.first; call; call = call.next) yield call;
  }
}
