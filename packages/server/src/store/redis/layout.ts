import { Command } from 'ioredis';
import { CostMeter } from '../../base/cost.js';
import type { Steps } from '../../base/pacing.js';
import type { SortKey } from '../../model/sort-key.js';
import { EMPTY_HEAD, type Head } from '../store.js';
import type { RedisReply } from './connection.js';

// The keys of the Redis store. docs/storage.md has them as a table.

export const FORMAT = 2;

/** Keys that share a hash tag, and so a slot. */
export interface Keyspace {
  readonly slot: number;
  /** Starts each of the keys. */
  readonly base: string;
  /** Of a map that is colocated. */
  readonly group?: string;
}

function keyspaceOf(base: string): Keyspace {
  return { base, slot: new Command('get', [base]).getSlot() as number };
}

export function storeKeyspace(prefix: string): Keyspace {
  return keyspaceOf(`${prefix}:{store}:`);
}

/** A tag is never empty and holds no brace, whatever the name. */
function tag(kind: 'map' | 'group', name: string): string {
  return `{${kind}:${name.replace(/[%{}]/g, encodeURIComponent)}}`;
}

/** Where a map is, unless its head there names a group. */
export function homeKeyspace(prefix: string, map: string): Keyspace {
  return keyspaceOf(`${prefix}:${tag('map', map)}:`);
}

/** Redis hashes only the first tag. */
export function groupKeyspace(prefix: string, group: string, map: string): Keyspace {
  return { ...keyspaceOf(`${prefix}:${tag('group', group)}:${tag('map', map)}:`), group };
}

/**
 * What every script on a map declares, in this order. `absent` never exists: Redis then refuses
 * the script while the slot is migrating, and cannot fail it midway over a key that it emptied.
 */
export const MAP_KEYS = [
  'head',
  'values',
  'order',
  'expiries',
  'log',
  'indexes',
  'turns',
  'listing',
  'absent',
];

export function receiptsKey({ base }: Keyspace, client: string): string {
  return `${base}receipts:${client}`;
}

/** Keeps equal outcomes apart in a sorted set: they are stored after their `lastId`. */
export const RECEIPT_HEADER_BYTES = 8;

export function channelOf({ base }: Keyspace): string {
  return `${base}notices`;
}

/** Nothing is published here. A server subscribes to show that it has a snapshot of the map open. */
export function readersChannelOf({ base }: Keyspace): string {
  return `${base}readers`;
}

/**
 * The `members` of every head of format 2, and of one that only names the map's group. A server of
 * format 1 compares that field with a count before it reads or writes, and so refuses the map.
 */
export const FENCE = '-1';

export const RELOCATED = 'RELOCATED another server has just placed the map in a group';

/** About what a stream takes beside its entries. Redis allocates 4 KiB for its last node at once. */
export const STREAM_BYTES = 5000;

export const HEAD_FIELDS = ['revision', 'stamp', 'size', 'nextExpiry', 'catalog'];

export function parseHead(reply: RedisReply | undefined): Head {
  const fields = reply as (Buffer | null)[];
  const [revision, stamp, size, nextExpiry] = fields.slice(0, 4).map((each) => Number(`${each}`));
  const catalog = fields[4] ?? undefined;
  return revision ? ({ revision, stamp, size, nextExpiry, catalog } as Head) : EMPTY_HEAD;
}

/** Many arguments as one, each after its length: the driver is slow with each argument. */
export function* pack(
  items: readonly (string | Uint8Array)[],
  encoding: 'utf8' | 'latin1' = 'utf8',
): Steps<Buffer> {
  const meter = new CostMeter();
  let capacity = 0;
  for (const item of items) capacity += 4 + item.length * (typeof item === 'string' ? 3 : 1);
  const packed = Buffer.allocUnsafe(capacity);
  let at = 0;
  for (const item of items) {
    let { length } = item;
    if (typeof item === 'string') length = packed.write(item, at + 4, encoding);
    else packed.set(item, at + 4);
    at = packed.writeUInt32BE(length, at) + length;
    if (meter.add(length)) yield;
  }
  return packed.subarray(0, at);
}

export function* unpackRows(packed: Buffer): Steps<SortKey[]> {
  const meter = new CostMeter();
  const rows: SortKey[] = [];
  for (let at = 0; at < packed.length; ) {
    const end = at + 4 + packed.readUInt32BE(at);
    rows.push(packed.toString('latin1', at + 4, end));
    at = end;
    if (meter.add()) yield;
  }
  return rows;
}
