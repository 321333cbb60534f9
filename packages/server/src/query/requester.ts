import type { LogLine, ServerMessage } from '@sojourn/serializer/protocol';
import type { Tenant } from '../sandbox/tenant.js';

/** Whom a query runs for. */
export interface Requester {
  readonly tenant: Tenant;
  /** Aborts when the answer is no longer wanted. */
  readonly signal: AbortSignal;
  print(lines: LogLine[]): void;
}

/** A request that is answered with many messages, as fast as its client consumes them. */
export interface Channel extends Requester {
  readonly id: number;
  readonly hasRoom: boolean;
  /** Rejects when the request is abandoned. */
  room(): Promise<void>;
  send(message: ServerMessage, cost: number): void;
}

const ITEM_OVERHEAD = 32;

export function costOf(items: readonly (Uint8Array | string | null)[]): number {
  return items.reduce((cost, item) => cost + (item?.length ?? 0) + ITEM_OVERHEAD, 0);
}
