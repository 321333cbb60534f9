import { Command } from 'ioredis';
import { EMPTY_HEAD, type Head } from '../store.js';
import type { Reply } from './connection.js';

// The keys of the Redis store. docs/storage.md has them as a table.

export const FORMAT = 1;

/** Keys that share a hash tag, and so a slot. */
export interface Place {
  readonly slot: number;
  /** Starts each of the keys. */
  readonly base: string;
}

function placeOf(base: string): Place {
  return { base, slot: new Command('get', [base]).getSlot() as number };
}

export function storePlace(prefix: string): Place {
  return placeOf(`${prefix}:{store}:`);
}

/** The tag is never empty and holds no brace, whatever the name. */
export function mapPlace(prefix: string, map: string): Place {
  return placeOf(`${prefix}:{map:${map.replace(/[%{}]/g, encodeURIComponent)}}:`);
}

/**
 * What every script on a map declares, in this order. `absent` never exists: Redis then refuses
 * the script while the slot is migrating, and cannot fail it midway over a key that it emptied.
 */
export const MAP_KEYS = ['head', 'values', 'order', 'expiries', 'log', 'turns', 'absent'];

export function receiptsKey({ base }: Place, client: string): string {
  return `${base}receipts:${client}`;
}

export function channelOf({ base }: Place): string {
  return `${base}notices`;
}

export const HEAD_FIELDS = ['revision', 'stamp', 'size', 'nextExpiry'];

export function parseHead(reply: Reply | undefined): Head {
  const [revision, stamp, size, nextExpiry] = (reply as Reply[]).map((each) =>
    Number(each?.toString()),
  );
  return revision ? ({ revision, stamp, size, nextExpiry } as Head) : EMPTY_HEAD;
}

/** Many arguments as one, each after its length: the driver is slow with each argument. */
export function pack(items: readonly (string | Uint8Array)[]): Buffer {
  let capacity = 0;
  for (const item of items) capacity += 4 + item.length * (typeof item === 'string' ? 3 : 1);
  const packed = Buffer.allocUnsafe(capacity);
  let at = 0;
  for (const item of items) {
    let { length } = item;
    if (typeof item === 'string') length = packed.write(item, at + 4);
    else packed.set(item, at + 4);
    at = packed.writeUInt32BE(length, at) + length;
  }
  return packed.subarray(0, at);
}
