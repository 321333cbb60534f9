import type { ErrorCode } from '../errors.js';

export const PROTOCOL_VERSION = 1;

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
  Maps: 16,
  Get: 17,
  GetMany: 18,
  Has: 19,
  Size: 20,
  ApplyToKey: 21,
  ApplyTo: 22,
  Query: 23,
  Set: 32,
  SetMany: 33,
  Delete: 34,
  Clear: 35,
  UpdateKey: 36,
  Update: 37,
  Stream: 48,
  Subscribe: 49,
  Watch: 50,
  Dump: 51,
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
} as const;
type Down = typeof Down;

/** A function: its encoded captures, then the handles of its own code and of the code they hold. */
export type WireVisitor = [captures: Uint8Array | null, ...handles: number[]];

/** Generic in the form of a visitor: each side of the connection holds them in its own way. */
export type Stage<Visitor = WireVisitor> =
  | [kind: 'filter' | 'map' | 'flatMap' | 'sort', visitor: Visitor]
  | [kind: 'skip' | 'limit', count: number]
  | [kind: 'distinct'];

export type Terminal<Visitor = WireVisitor> =
  | [kind: 'toArray' | 'first' | 'count']
  | [kind: 'sum' | 'average' | 'min' | 'max' | 'groupBy', visitor: Visitor]
  | [kind: 'reduce', reducer: Visitor, initial: Uint8Array]
  | [kind: 'groupReduce', keyOf: Visitor, reducer: Visitor, initial: Uint8Array];

export type WireRange = [
  prefix: string | null,
  gte: string | null,
  lt: string | null,
  reverse: boolean,
];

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
];

export type Control =
  | [tag: Up['Ping']]
  | [tag: Up['Define'], handle: number, codeId: string, source: string, names: string[]]
  | [tag: Up['Forget'], handle: number]
  // The client will never send a write with a lower id again, so their receipts can go.
  | [tag: Up['Floor'], id: number]
  // Stands directly before a write that was first sent `ageMs` ago, on an earlier connection.
  | [tag: Up['Resent'], id: number, ageMs: number]
  // Ends a query, stream, subscription, watch or dump. The server answers it with no message.
  | [tag: Up['Cancel'], id: number]
  // Gives back the `cost` of messages that were consumed.
  | [tag: Up['Credit'], id: number, cost: number];

/** Calls on one map that take effect in the order sent. Each gets one `Result` or `Failure`. */
export type MapCall<Visitor = WireVisitor> =
  | [tag: Up['Get'] | Up['Has'] | Up['Delete'], id: number, map: string, key: string]
  | [tag: Up['GetMany'], id: number, map: string, keys: string[]]
  | [tag: Up['Size'] | Up['Clear'], id: number, map: string]
  | [tag: Up['Set'], id: number, map: string, key: string, value: Uint8Array, ttlMs: number]
  | [tag: Up['SetMany'], id: number, map: string, entries: WireEntry[]]
  | [tag: Up['ApplyToKey'], id: number, map: string, key: string, visitor: Visitor]
  | [
      tag: Up['UpdateKey'],
      id: number,
      map: string,
      key: string,
      visitor: Visitor,
      initial: Uint8Array | null,
      returning: Visitor | null,
    ]
  | [tag: Up['ApplyTo'] | Up['Update'], id: number, map: string, visitor: Visitor];

type Pipeline<Visitor> = [map: string, range: WireRange, stages: Stage<Visitor>[]];

export type QueryRequest<Visitor = WireVisitor> =
  // `Query` gets a `Result`. `Watch` gets `Items`, each item a result.
  | [tag: Up['Query'] | Up['Watch'], id: number, ...Pipeline<Visitor>, terminal: Terminal<Visitor>]
  // Gets `Items`, each item an element, then a `Result`.
  | [tag: Up['Stream'], id: number, ...Pipeline<Visitor>]
  // Gets `Changes` and `Progress`, and one `Ready` once it has caught up.
  | [
      tag: Up['Subscribe'],
      id: number,
      ...Pipeline<Visitor>,
      initial: boolean,
      after: string | null,
    ];

export type Request<Visitor = WireVisitor> =
  | MapCall<Visitor>
  | QueryRequest<Visitor>
  | [tag: Up['Maps'], id: number]
  // Gets `Entries` of the named maps, or of all that the token may read, then a `Result`.
  | [tag: Up['Dump'], id: number, maps: string[] | null];

export type ClientMessage = Hello | Control | Request;

export type ServerMessage =
  // A write may be sent again only to a server with the same `storeId`: no other has its receipt.
  | [tag: Down['Welcome'], version: number, storeId: string, limits: [string, number][]]
  | [tag: Down['Refused'], error: WireError]
  | [tag: Down['Pong']]
  // The server is stopping, and has acted on no call of this connection that is still unanswered.
  | [tag: Down['Goodbye']]
  | [tag: Down['Result'], id: number, payload: Payload]
  | [tag: Down['Failure'], id: number, error: WireError]
  | [tag: Down['Log'], id: number, lines: LogLine[]]
  | [tag: Down['Items'], id: number, cost: number, items: Uint8Array[]]
  | [tag: Down['Changes'], id: number, cost: number, changes: WireChange[]]
  | [tag: Down['Ready'] | Down['Progress'], id: number, cursor: string]
  | [tag: Down['Entries'], id: number, cost: number, map: string, entries: WireEntry[]];

/** The server pauses a stream, subscription, watch or dump once this much cost is not given back. */
export const CREDIT_WINDOW = 1 << 20;

export function isWrite(tag: number): boolean {
  return tag >= Up.Set && tag <= Up.Update;
}

/** Whether a request counts against the `subscriptions` limit, and not against `callsInFlight`. */
export function isOpenEnded(tag: number): boolean {
  return tag >= Up.Stream;
}
