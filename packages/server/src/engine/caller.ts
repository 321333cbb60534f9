import type { LogLine, Payload, WireError } from '@sojourn/serializer/protocol';
import type { Tenant } from '../sandbox/tenant.js';

/** One of `payload` and `error`. */
export interface Answer {
  readonly payload: Payload;
  readonly error: WireError | null;
}

/** A connection, as the engine sees it. */
export interface Caller {
  readonly client: string;
  readonly epoch: number;
  /** It will never again send a write with an id below this. */
  readonly floor: number;
  readonly tenant: Tenant;
  readonly closed: boolean;
  /** Aborts when it closes. */
  readonly signal: AbortSignal;
  /** It has not read its answers, so it gets no more work done. */
  readonly congested: boolean;
  answer(id: number, answer: Answer): void;
  print(id: number, lines: LogLine[]): void;
  /** Closes it, because its client has written through a newer connection. */
  supersede(): void;
  /** Calls `listener` once, at the next `wake`: when it closes, or may be less held up. */
  onWake(listener: () => void): void;
  wake(): void;
}
