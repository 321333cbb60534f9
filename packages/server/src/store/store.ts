/** A place in a map's log. A map that was never written is at revision 0, stamp 0. */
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
}

export const EMPTY_HEAD: Head = { revision: 0, stamp: 0, size: 0, nextExpiry: 0 };

export interface Entry {
  readonly value: Uint8Array;
  /** Milliseconds since 1970, or 0 for never. A store hides nothing: expiry is a commit. */
  readonly expiresAt: number;
}

export interface Write {
  readonly key: string;
  readonly before: Entry | undefined;
  readonly after: Entry | undefined;
}

/** One record of the log. It may write a key many times, in order, or write nothing. */
export interface Commit {
  /** The map after this commit. Its revision is one more than that of the commit before. */
  readonly head: Head;
  readonly previousStamp: number;
  readonly time: number;
  readonly writes: readonly Write[];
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

export interface ClientRecord {
  /** The highest epoch among the receipts that are kept, or 0. */
  readonly epoch: number;
  /** The `outcomes` of the receipts that are kept. Empty unless asked for. */
  readonly outcomes: readonly Uint8Array[];
}

export interface ReadRequest {
  readonly keys: readonly string[];
  readonly clients?: readonly { readonly client: string; readonly outcomes: boolean }[];
  /** Also asks for the entries that expire at or before `until`, earliest first. */
  readonly due?: { readonly until: number; readonly limit: number };
}

/** All of one revision. */
export interface ReadResult {
  readonly head: Head;
  readonly entries: readonly (Entry | undefined)[];
  readonly clients: readonly ClientRecord[];
  /**
   * Present when it was asked for and `head.nextExpiry` has come. `next` is the earliest expiry
   * among the entries that are not in `rows`, or 0.
   */
  readonly due?: { readonly rows: Rows; readonly next: number };
}

/** Three arrays of the same length: a scan makes no object for a row. */
export interface Rows {
  readonly keys: string[];
  readonly values: Uint8Array[];
  readonly expiries: number[];
}

export interface Range {
  readonly gte?: string | undefined;
  readonly lt?: string | undefined;
  readonly reverse?: boolean | undefined;
}

/** A map as it was at `head`. Taking one is cheap. */
export interface Snapshot {
  readonly head: Head;
  get(keys: readonly string[]): Promise<(Entry | undefined)[]>;
  /**
   * Pages in the order of the keys' UTF-8 bytes, none empty. They start small, for scans that stop
   * early, and grow to about `PAGE_BYTES`.
   */
  scan(range: Range): AsyncIterable<Rows>;
  /** Ends its scans too. Never throws, and may be called twice. */
  close(): void;
}

export const PAGE_BYTES = 256 * 1024;

export interface Retention {
  readonly logMs: number;
  readonly logBytes: number;
  readonly receiptMs: number;
}

/**
 * Where maps live. A store shows only what is durable. A method that fails throws a `SojournError`
 * with `STORE_UNAVAILABLE`, or `OUTCOME_UNKNOWN` from a `commit` that may have been stored. It does
 * so within seconds, and the store recovers by itself: the caller tries again.
 */
export interface Store {
  /** Random, made with the data and kept with it. */
  readonly id: string;
  /** Whether other servers commit too, so that nothing that was read stays true. */
  readonly shared: boolean;

  /** Every map that has a commit. */
  maps(): Promise<Map<string, Head>>;

  read(map: string, request: ReadRequest): Promise<ReadResult>;

  /** The map as it is now. */
  snapshot(map: string): Promise<Snapshot>;

  /** The map as it was, or undefined if the log does not lead back to `position`. */
  snapshotAt(map: string, position: Position): Promise<Snapshot | undefined>;

  /**
   * Stores the entries, the log record and the receipts, all or nothing, if the map is still at the
   * position that `commit` follows. Resolves to whether it was, once the commit is durable.
   * A server has one commit under way for a map at a time.
   */
  commit(map: string, commit: Commit, receipts: readonly Receipts[]): Promise<boolean>;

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
   * Waits, first come first served, for a turn in which other servers' commits to this map are
   * refused. It ends with this server's next commit, with `release`, or after `ms`; claiming again
   * extends it. Turns only keep a server from starving: `commit` is what keeps the data right.
   */
  claim(map: string, ms: number): Promise<void>;
  release(map: string): void;

  /** Drops commits and receipts that are past the retention at `now`. Called every few seconds. */
  trim(now: number): Promise<void>;

  /** Whether a commit would succeed, as far as is known. */
  healthy(): Promise<boolean>;

  close(): Promise<void>;
}

export interface LogPage {
  readonly head: Head;
  readonly commits: readonly Commit[];
}

export function samePosition(a: Position, b: Position): boolean {
  return a.revision === b.revision && a.stamp === b.stamp;
}

export function follows(commit: Commit, position: Position): boolean {
  return commit.head.revision === position.revision + 1 && commit.previousStamp === position.stamp;
}
