import type { ErrorCode } from '../errors.js';
import type { PatchPiece } from './patch.js';

/**
 * A client and a server speak exactly one version, so any change to a message makes a new one. The
 * start of `Hello` and the form of `Refused` never change, since they report the mismatch.
 */
export const PROTOCOL_VERSION = 2;

/** Tags of the messages that a client sends. */
export const Up = {
  Hello: 0,
  Ping: 1,
  Define: 2,
  Forget: 3,
  Floor: 4,
  Resent: 5,
  Cancel: 6,
  Credit: 7,
  Renew: 8,
  Locale: 9,
  Maps: 16,
  Get: 17,
  GetMany: 18,
  Has: 19,
  Size: 20,
  ApplyToKey: 21,
  Query: 23,
  ApplyTo: 24,
  Ttl: 25,
  Indexes: 26,
  TryEntries: 27,
  CatchUp: 28,
  Triggers: 29,
  Set: 32,
  SetMany: 33,
  Delete: 34,
  Clear: 35,
  UpdateKey: 36,
  Update: 38,
  SetIfAbsent: 39,
  SetKeepingTtl: 40,
  Expire: 41,
  ChangeEach: 42,
  DropIndex: 43,
  SetTrigger: 44,
  DropTrigger: 45,
  Stream: 48,
  Subscribe: 49,
  Watch: 50,
  Dump: 51,
  CreateIndex: 52,
  View: 53,
} as const;
type Up = typeof Up;

/** Tags of the messages that a server sends. */
export const Down = {
  Welcome: 0,
  Refused: 1,
  Pong: 2,
  Goodbye: 3,
  Result: 4,
  Failure: 5,
  Log: 6,
  Items: 7,
  Changes: 8,
  Ready: 9,
  Progress: 10,
  Entries: 11,
  Definitions: 12,
  Renewed: 13,
  Patch: 14,
  Part: 15,
} as const;
type Down = typeof Down;

/** A function: its encoded captures, then the handles of its own code and of the code they hold. */
export type WireVisitor = [captures: Uint8Array | null, ...handles: number[]];

/** What the indexes and triggers of a map would say to some entries. Each `at` is a position among those. */
export interface Trial {
  /** The first entry that one of them would refuse by itself. */
  readonly refusal: { readonly at: number; readonly message: string } | null;
  /** The values that they would have in unique indexes, each with the key that has it now. */
  readonly claims: readonly [at: number, index: string, digest: string, holder: string | null][];
}

/** Generic in the form of a visitor: each side of the connection holds them in its own way. */
export type Stage<Visitor = WireVisitor> =
  | [kind: 'filter' | 'map' | 'flatMap' | 'sort', visitor: Visitor]
  | [kind: 'skip' | 'limit', count: number]
  | [kind: 'distinct']
  | [kind: 'group', keyOf: Visitor, reducer: Visitor, initial: Uint8Array];

export type Terminal<Visitor = WireVisitor> =
  | [kind: 'toArray' | 'first' | 'count' | 'entries' | 'explain']
  | [kind: 'page', size: number, after: string | null]
  // The keys for the next `ChangeEach`, with the `scans` to send next time.
  | [kind: 'keys', after: string | null, scans: boolean]
  | [kind: 'sum' | 'average' | 'min' | 'max' | 'groupBy', visitor: Visitor]
  | [kind: 'reduce', reducer: Visitor, initial: Uint8Array]
  | [kind: 'groupReduce', keyOf: Visitor, reducer: Visitor, initial: Uint8Array];

export type WireRange = [
  prefix: string | null,
  gte: string | null,
  lt: string | null,
  reverse: boolean,
  index?: WireIndexRange,
];

/** The bounds are encoded values. The range around it has only its direction. */
export type WireIndexRange = [
  name: string,
  equals: Uint8Array | null,
  gte: Uint8Array | null,
  lt: Uint8Array | null,
];

/** What a transaction's visitor gets: its one map, an array of maps, or an object with these fields. */
export type MapsArgument = 'one' | 'array' | readonly string[];

/** `expiresAt` is in milliseconds since 1970, or 0 for never. */
export type WireEntry = [key: string, value: Uint8Array, expiresAt: number];

/** No `previous` is an `enter`, no `value` is a `leave`, and both is an `update`. */
export type WireChange = [
  cursor: string,
  key: string,
  value: Uint8Array | null,
  previous: Uint8Array | null,
];

/** `cause` is the encoded value that a visitor threw. */
export type WireError = [code: ErrorCode, message: string, cause: Uint8Array | null];

/** Starts the message of a `STORE_UNAVAILABLE` that waiting does not end. */
export const STORE_FULL = 'The store is full';

export type LogLevel = 'log' | 'info' | 'warn' | 'error' | 'debug';
export type LogLine = [level: LogLevel, text: string];

/** Bytes are an encoded value; null stands for a missing key, or for a call with no result. */
export type Payload = Uint8Array | null | boolean | number | (Uint8Array | null)[] | string[];

/** The limits that a client must keep to, or is better off checking before it sends. */
export interface SharedLimits {
  keyBytes: number;
  valueBytes: number;
  sourceBytes: number;
  nesting: number;
  frameBytes: number;
  callsInFlight: number;
  codeHandles: number;
  codeBytes: number;
  receiptMs: number;
}

/** `client` stays the same across reconnections, and `epoch` rises with each. */
export type Hello = [
  tag: Up['Hello'],
  version: number,
  client: string,
  epoch: number,
  token: string | null,
  wantsParts?: boolean,
];

/** Replaces a signed-in user's token. It is answered with `Renewed` or `Refused`. */
export type Renew = [tag: Up['Renew'], token: string];

export type Control =
  | [tag: Up['Ping']]
  | [tag: Up['Define'], handle: number, codeId: string, source: string, names: string[]]
  | [tag: Up['Forget'], handle: number]
  // The visitors of later requests run in this. Until then they run in UTC and `en-US`.
  | [tag: Up['Locale'], timeZone: string, language: string]
  // The client will never send a write with a lower id again, so their receipts can go.
  | [tag: Up['Floor'], id: number]
  // Stands directly before a write that was first sent `ageMs` ago, on an earlier connection.
  | [tag: Up['Resent'], id: number, ageMs: number]
  // Ends a query, stream, subscription, watch or dump. The server answers it with no message.
  | [tag: Up['Cancel'], id: number]
  // Gives back the `cost` of messages that were consumed.
  | [tag: Up['Credit'], id: number, cost: number];

/** Calls on maps, which take effect in the order sent. Each gets one `Result` or `Failure`. */
export type MapCall<Visitor = WireVisitor> =
  | [tag: Up['Get'] | Up['Has'] | Up['Ttl'] | Up['Delete'], id: number, map: string, key: string]
  | [tag: Up['DropIndex'] | Up['DropTrigger'], id: number, map: string, name: string]
  | [tag: Up['GetMany'], id: number, map: string, keys: string[]]
  | [tag: Up['Size'], id: number, map: string]
  // With `isRestore`, this and `SetMany` fire no trigger.
  | [tag: Up['Clear'], id: number, map: string, isRestore?: boolean]
  | [
      tag: Up['SetTrigger'],
      id: number,
      map: string,
      name: string,
      maps: string[],
      argument: Exclude<MapsArgument, 'one'>,
      trigger: Visitor,
      // For a trigger from a backup. A trial only tells whether it could be set.
      restored?: [locale: [timeZone: string, language: string] | null, isTrial: boolean],
    ]
  // A `ttlMs` of 0 is none.
  | [
      tag: Up['Set'] | Up['SetIfAbsent'],
      id: number,
      map: string,
      key: string,
      value: Uint8Array,
      ttlMs: number,
    ]
  | [tag: Up['SetKeepingTtl'], id: number, map: string, key: string, value: Uint8Array]
  | [tag: Up['Expire'], id: number, map: string, key: string, ttlMs: number]
  | [
      tag: Up['SetMany'],
      id: number,
      map: string,
      entries: WireEntry[],
      ttlMs: number,
      isRestore?: boolean,
    ]
  | [tag: Up['ApplyToKey'], id: number, map: string, key: string, visitor: Visitor]
  | [
      tag: Up['UpdateKey'],
      id: number,
      map: string,
      key: string,
      visitor: Visitor,
      initial: Uint8Array | null,
      returning: Visitor | null,
      window?: [ttlMs: number, renewTtl: boolean],
    ]
  // Tests the first of `keys`, and updates or deletes those that pass. Answers how many of each.
  | [
      tag: Up['ChangeEach'],
      id: number,
      ...QueryFields<Visitor>,
      keys: string[],
      updater: Visitor | null,
    ]
  | [
      tag: Up['ApplyTo'] | Up['Update'],
      id: number,
      maps: string[],
      argument: MapsArgument,
      visitor: Visitor,
    ];

type QueryFields<Visitor> = [map: string, range: WireRange, stages: Stage<Visitor>[]];

export type QueryRequest<Visitor = WireVisitor> =
  // `Query` gets a `Result`. `Watch` gets `Items`, each item a result, and `Patch`es.
  | [
      tag: Up['Query'] | Up['Watch'],
      id: number,
      ...QueryFields<Visitor>,
      terminal: Terminal<Visitor>,
    ]
  // Gets `Items`, each item an element, then a `Result`.
  | [tag: Up['Stream'], id: number, ...QueryFields<Visitor>]
  // Gets `Changes` and `Progress`, and one `Ready` once it has caught up.
  | [
      tag: Up['Subscribe'],
      id: number,
      ...QueryFields<Visitor>,
      initial: boolean,
      after: string | null,
    ];

export type Request<Visitor = WireVisitor> =
  | MapCall<Visitor>
  | QueryRequest<Visitor>
  | [tag: Up['Maps'], id: number]
  // Its `Result` follows all that the connection's subscriptions and watches have to say of earlier writes.
  | [tag: Up['CatchUp'], id: number]
  // Gets `Items` and `Patch`es, as `Watch` does.
  | [tag: Up['View'], id: number, maps: string[], argument: MapsArgument, visitor: Visitor]
  | [tag: Up['Indexes'] | Up['Triggers'], id: number, map: string]
  // It writes nothing, and its result is a `Trial`.
  | [
      tag: Up['TryEntries'],
      id: number,
      map: string,
      entries: WireEntry[],
      definitions: Uint8Array[],
      replaces: boolean,
      firesTriggers?: boolean,
    ]
  // Gets `Items`, each an encoded `{ done, total }`, then a `Result` once the index is ready.
  | [
      tag: Up['CreateIndex'],
      id: number,
      map: string,
      name: string,
      keyOf: Visitor,
      unique: boolean,
      multi: boolean,
      isRestored: boolean,
    ]
  // Gets `Definitions` and `Entries` of the named maps or of all that may be read, then a `Result`.
  | [tag: Up['Dump'], id: number, maps: string[] | null];

export type ClientMessage = Hello | Renew | Control | Request;

export type ServerMessage =
  // A write may be sent again only to a server with the same `storeId`: no other has its receipt.
  | [
      tag: Down['Welcome'],
      version: number,
      storeId: string,
      limits: [string, number][],
      user?: [sub: string, expiresInMs: number],
    ]
  // After `expired` a new token may be accepted, and after `unverified` the same one later.
  | [tag: Down['Refused'], error: WireError, tokenFault?: 'expired' | 'unverified']
  // With a `failure`, the earlier token stays.
  | [tag: Down['Renewed'], expiresInMs: number, failure: string | null]
  | [tag: Down['Pong']]
  // A piece of a long frame, for a client that can see nothing of a frame until it is whole.
  | [tag: Down['Part'], bytes: Uint8Array, isLast: boolean]
  // The server is stopping, and has acted on no call of this connection that is still unanswered.
  | [tag: Down['Goodbye']]
  | [tag: Down['Result'], id: number, payload: Payload]
  | [tag: Down['Failure'], id: number, error: WireError]
  | [tag: Down['Log'], id: number, lines: LogLine[]]
  | [tag: Down['Items'], id: number, cost: number, items: Uint8Array[]]
  // A watch's next result, made from its last on this connection.
  | [tag: Down['Patch'], id: number, cost: number, pieces: PatchPiece[]]
  | [tag: Down['Changes'], id: number, cost: number, changes: WireChange[]]
  | [tag: Down['Ready'] | Down['Progress'], id: number, cursor: string]
  | [tag: Down['Entries'], id: number, cost: number, map: string, entries: WireEntry[]]
  | [
      tag: Down['Definitions'],
      id: number,
      cost: number,
      map: string,
      indexes: Uint8Array[],
      triggers?: Uint8Array[],
    ];

/** The server pauses a stream, subscription, watch or dump once this much cost is not given back. */
export const CREDIT_WINDOW = 1 << 20;

export function isWrite(tag: number): boolean {
  return tag >= Up.Set && tag < Up.Stream;
}

/** Whether a request counts against the `subscriptions` limit, and not against `callsInFlight`. */
export function isOpenEnded(tag: number): boolean {
  return tag >= Up.Stream;
}
