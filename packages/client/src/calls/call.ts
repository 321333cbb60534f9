import type { SojournError } from '@sojourn/serializer';
import type { Packed } from '@sojourn/serializer/internal';
import type { Down, Payload, Request, ServerMessage } from '@sojourn/serializer/protocol';

/** A request that any connection could carry. Its id is 0 until it is first sent. */
export type Draft = Request<Packed>;

type Without<Message, Tag> = Message extends [Tag, ...unknown[]] ? never : Message;

/** A message about one request. */
export type Answer = Without<
  ServerMessage,
  (typeof Down)['Welcome' | 'Refused' | 'Pong' | 'Goodbye' | 'Renewed' | 'Part']
>;

/** An answer that more will follow. */
export type Pushed = Without<Answer, (typeof Down)['Result' | 'Failure' | 'Log']>;

/** When and where a write was first sent. The writes of one flush share it. */
export interface Sending {
  readonly peer: { readonly storeId: string };
  readonly wallTime: number;
  readonly steadyTime: number;
}

/** A request from when it is made until it is settled, by exactly one of `succeed` and `fail`. */
export abstract class Call {
  readonly draft: Draft;
  /** By `clock.now()`. */
  deadline: number;
  settled = false;
  /** Set on a write that a server may have acted on. */
  sending: Sending | undefined = undefined;
  /** Orders the queue. Until it is submitted: the place that was reserved for it, or 0. */
  place = 0;
  /** The link of the queue. */
  next: Call | undefined = undefined;

  constructor(draft: Draft, deadline: number) {
    this.draft = draft;
    this.deadline = deadline;
  }

  abstract succeed(payload: Payload): void;

  /** `error` is this call's own, so its stack may be replaced. */
  abstract fail(error: SojournError): void;

  push(_message: Pushed): void {}

  /** Whether it starts over on a new connection, or fails with the one that it was on. */
  survivesDisconnect(): boolean {
    return true;
  }

  /** Asked before it is first sent. While it says no, the calls behind it wait too. */
  mayGo(): boolean {
    return true;
  }

  /** Asked once, when it is first sent: a call to take its place at the head of the queue. */
  successor(): Call | undefined {
    return undefined;
  }
}
