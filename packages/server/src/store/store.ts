import type { Entry, Write } from '../model/entry.js';
import type { Range } from '../model/key-range.js';
import type { SortKey } from '../model/sort-key.js';
import type { SpanPage, SpanRead } from '../model/spans.js';
import type { StoreFull } from './room.js';

/** A position in a map's change log. A map that was never written, or is forgotten, is at revision 0, stamp 0. */
export interface Position {
  readonly revision: number;
  /** A random 48-bit number. It tells two histories apart where a failover reused a revision. */
  readonly stamp: number;
}

export interface Head extends Position {
  /** The number of stored entries, including those that are due to expire. */
  readonly size: number;
  /** No entry expires before this time; 0 when none expires. */
  readonly nextExpiry: number;
  /** The definitions of its indexes, opaque to the store. A head from the change log has none. */
  readonly catalog?: Uint8Array | undefined;
}

export const EMPTY_HEAD: Head = { revision: 0, stamp: 0, size: 0, nextExpiry: 0 };

/** What a commit does to a map's indexes. No row is in both lists, and either may be so already. */
export interface IndexChanges {
  /** Undefined if it stays as it is, and empty if it is removed. */
  readonly catalog: Uint8Array | undefined;
  readonly added: readonly SortKey[];
  readonly removed: readonly SortKey[];
}

/** One record of a map's change log. It may write a key many times, in order, or write nothing. */
export interface Commit {
  /** The map after this commit. Its revision is one more than that of the commit before. */
  readonly head: Head;
  readonly previousStamp: number;
  readonly time: number;
  readonly writes: readonly Write[];
  /** `readLog` leaves them out. */
  readonly indexChanges?: IndexChanges | undefined;
}

/** The outcomes of one client's writes in one commit. */
export interface Receipts {
  readonly client: string;
  /** Of the connection that sent these writes. */
  readonly epoch: number;
  /** The highest request id in `outcomes`. */
  readonly lastId: number;
  /** This client's earlier receipts whose `lastId` is below this are no longer needed. */
  readonly floor: number;
  /** Opaque to the store. */
  readonly outcomes: Uint8Array;
}

/** One map's part in an atomic commit. */
export interface MapChange {
  readonly map: string;
  /** Where the map must still be. */
  readonly from: Position;
  /** Undefined for a map that was only read, or only gets receipts. */
  readonly commit: Commit | undefined;
  readonly receipts: readonly Receipts[];
}

export interface MapRead {
  readonly map: string;
  readonly keys: readonly string[];
  readonly spans?: readonly SpanRead[] | undefined;
  /** Clients whose epochs are wanted. */
  readonly clients?: readonly string[] | undefined;
  /** Also asks for the entries that expire at or before `until`, earliest first. */
  readonly due?: { readonly until: number; readonly limit: number } | undefined;
}

export interface MapReadResult {
  readonly head: Head;
  /** Of the first keys. There are fewer than were asked for if the byte budget ran out. */
  readonly entries: readonly (Entry | undefined)[];
  /** For each span that was asked for, whatever the budget. */
  readonly spans?: readonly SpanPage[];
  /** A shared store adds entries that those rows stand for, within the budget, to save a round trip. */
  readonly spanEntries?: Rows;
  /** For each client, the highest epoch among its receipts, or 0. */
  readonly epochs: readonly number[];
  /**
   * Present when it was asked for and `head.nextExpiry` has come. `next` is the earliest expiry
   * among the entries that are not in `rows`, or 0.
   */
  readonly due?: { readonly rows: Rows; readonly next: number };
}

/** Reads that need no waiting. Only a store that no other server writes can offer them. */
export interface LocalReads {
  /** Each gives undefined if the answer would have to wait for the disk. */
  head(map: string): Head | undefined;
  /** Null for a missing key. */
  peek(map: string, key: string): Entry | null | undefined;
  peekSpan(map: string, read: SpanRead): SpanPage | undefined;
}

/** Three arrays of the same length: a scan makes no object for a row. */
export interface Rows {
  readonly keys: string[];
  readonly values: Uint8Array[];
  readonly expiries: number[];
}

/** A map as it was at `head`. Taking one is cheap. */
export interface Snapshot {
  readonly head: Head;
  /** The entries of the first keys, up to and including the one that reaches `maxBytes`. */
  get(keys: readonly string[], maxBytes: number): Promise<(Entry | undefined)[]>;
  /**
   * Pages in the order of the keys' UTF-8 bytes, none empty. They start small, for scans that stop
   * early, or at `firstRows` if the reader expects to need that many, and grow to about `PAGE_BYTES`.
   */
  scan(range: Range, firstRows?: number): AsyncIterable<Rows>;
  /** Of index rows. A snapshot from `snapshotAt` may have no catalog, and then has no rows. */
  readIndex(reads: readonly SpanRead[]): Promise<SpanPage[]>;
  /** Ends its scans too. Never throws, and may be called twice. */
  close(): void;
}

export const PAGE_BYTES = 256 * 1024;

export interface Retention {
  readonly logMs: number;
  /** For the logs of all maps together. A store that is short of room keeps less: see `logBudget`. */
  readonly logBytes: number;
  readonly receiptMs: number;
}

/**
 * Where maps live. A store shows only what is durable. A method that fails throws a `SojournError`
 * with `STORE_UNAVAILABLE`, or `OUTCOME_UNKNOWN` from a `commit` that may have been stored. It does
 * so within seconds, and the store recovers by itself: the caller tries again. Trying again is of no
 * use after `STORE_DAMAGED`.
 *
 * The maps that one `read` or `commit` names must be of one group: see `checkGroup`.
 */
export interface Store {
  /** Random, made with the data and kept with it. */
  readonly id: string;
  /** Random too, and the same for every server of the store. Unlike `id`, no client ever gets it. */
  readonly secret: string;
  /** Undefined if other servers commit too, so that nothing that was read stays true. */
  readonly local: LocalReads | undefined;
  /** Whether any maps can be read and committed together. */
  readonly isOneGroup: boolean;
  /** How many bytes of keys and index rows one commit should delete at most, in the room that is left. */
  readonly deletionBytes?: number;

  /** Every map that holds entries or indexes, and perhaps some that are empty. */
  maps(): Promise<Map<string, Head>>;

  /** Throws `INVALID_ARGUMENT` unless these maps can commit together. */
  checkGroup(maps: readonly string[]): Promise<void>;

  /**
   * Reads the maps as they are at one moment. Entries are read in order, up to and including the
   * one that reaches `maxBytes`.
   */
  read(requests: readonly MapRead[], maxBytes: number): Promise<MapReadResult[]>;

  /**
   * Pages of the `outcomes` that a client's commits to this map left, from the request id `fromId`
   * on. A store may add those of other maps.
   */
  receipts(map: string, client: string, fromId: number): AsyncIterable<readonly Uint8Array[]>;

  /** The map as it is now. */
  snapshot(map: string): Promise<Snapshot>;

  /** The named maps, or those that `maps` gives, with no part of a commit missing. */
  snapshots(maps: readonly string[] | 'all'): Promise<Map<string, Snapshot>>;

  /** The map as it was, or undefined if the log does not lead back to `position`. */
  snapshotAt(map: string, position: Position): Promise<Snapshot | undefined>;

  /**
   * Asked before writes that add about this many bytes are staged, as that many entries and index rows
   * of the map or its group. Gives the refusal if they would eat into the store's reserve. Writes that
   * shrink the data are not asked about, and may use the reserve.
   */
  admit(bytes: number, rows: number, map: string): StoreFull | undefined;

  /**
   * Stores the entries, the log records and the receipts, all or nothing, if every map is still
   * where its change expects it. Resolves to whether they were, once the commit is durable.
   * A server has one commit under way for a map at a time. If it is `besideReads`, the main
   * thread has better things to do than to wait for the disk. It throws `StoreFull` if even the
   * reserve is too small. A commit that is too large for the room that is left may end the map's log.
   */
  commit(changes: readonly MapChange[], besideReads?: boolean): Promise<boolean>;

  /**
   * Commits from `revision` on, without gaps: about `maxBytes`, and at least one if it is kept.
   * None if that revision is trimmed or yet to come. `head` is at or past the last of them.
   */
  readLog(map: string, revision: number, maxBytes: number): Promise<LogPage>;

  /**
   * Calls `listener` soon after every commit, by any server, and after a rewind. It passes the commit
   * where it has it at hand; one call with none may stand for many. Returns the way to stop.
   */
  follow(map: string, listener: (commit?: Commit) => void): () => void;

  /**
   * Waits, first come first served, for a lease, during which other servers' commits to this map are
   * refused. It ends with this server's next commit, with `release`, or after `ms`; claiming again
   * extends it. Leases only keep a server from starving: `commit` is what keeps the data right. So a
   * claim is free until a commit has lost, or the caller knows that the map is `contended`.
   */
  claim(map: string, ms: number, contended?: boolean): Promise<void>;
  release(map: string): void;

  /**
   * Drops commits and receipts that are past the retention at `now`. Called every few seconds. A map that
   * is empty, has no follower and has had no commit for `logMs` is forgotten: it is at revision 0 again.
   */
  trim(now: number): Promise<void>;

  /** Whether a commit would succeed, as far as is known. */
  health(): Promise<Health>;

  close(): Promise<void>;
}

export type Health = 'ready' | 'full' | 'unavailable' | 'damaged';

export interface LogPage {
  readonly head: Head;
  readonly commits: readonly Commit[];
}

export function samePosition(a: Position, b: Position): boolean {
  return a.revision === b.revision && a.stamp === b.stamp;
}

export function follows(commit: Omit<Commit, 'writes'>, position: Position): boolean {
  return commit.head.revision === position.revision + 1 && commit.previousStamp === position.stamp;
}

/** What a write adds to a commit, before its framing. */
export function bytesOfWrite({ key, before, after }: Write): number {
  return key.length + (before?.value.length ?? 0) + (after?.value.length ?? 0);
}
