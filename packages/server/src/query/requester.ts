import type { LogLine } from '@sojourn/serializer/protocol';
import type { Quota } from '../sandbox/quota.js';
import type { Position } from '../store/store.js';

/** Whom a query runs for. */
export interface Requester {
  readonly quota: Quota;
  /** Aborts when the answer is no longer wanted. */
  readonly signal: AbortSignal;
  print(lines: LogLine[]): void;
}

/** With no `previous` the entry enters the result, and with no `value` it leaves. */
export interface ChangeEvent {
  readonly cursor: string;
  readonly key: string;
  readonly value: Uint8Array | null;
  readonly previous: Uint8Array | null;
}

/** A request that is answered with many messages, as fast as its client consumes them. */
export interface ResponseStream extends Requester {
  readonly hasRoom: boolean;
  /** Set by a subscription or a watch. Resolves once it has sent what its maps held at the heads that it is given. */
  catchUp?: (headOf: (map: string) => Promise<Position>) => Promise<void>;
  /** Rejects when the request is abandoned. */
  room(): Promise<void>;
  sendItems(items: Uint8Array[]): void;
  /** A watch's result. It may travel as its difference from `previous`, the last that was sent. */
  sendResult(result: Uint8Array, previous: Uint8Array | undefined): void;
  sendChanges(changes: readonly ChangeEvent[]): void;
  /** A subscription has its whole snapshot, or has caught up. */
  sendReady(cursor: string): void;
  sendProgress(cursor: string): void;
}
