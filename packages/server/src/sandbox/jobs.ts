// What the server and the guest say to each other. Everything here is plain data that a frame holds.
import type { ErrorCode } from '@sojourn/serializer';
import type { LogLine, Stage, Terminal, WireVisitor } from '@sojourn/serializer/protocol';
import type { SumState } from './exact-sum.js';

export interface GuestSettings {
  keyBytes: number;
  valueBytes: number;
  sourceBytes: number;
  nesting: number;
  transactionBytes: number;
  consoleBytes: number;
  cachedCode: number;
}

export type Definition = [serial: number, source: string, names: readonly string[]];

/**
 * One crossing. The guest starts no unit of work after `softMs`, so a unit that is still running at
 * the hard limit has had the difference to itself.
 */
export type Crossing = [
  softMs: number,
  forgetCode: boolean,
  definitions: Definition[],
  jobs: Job[],
];

/** One list of outcomes for each job that was started. `logs` are of a unit that was cut off. */
export type Reply = [cutOff: boolean, logs: LogLine[] | null, jobs: [ms: number, unknown[]][]];

/** `serial` names the function that was running, and `key` the entry that it was on. */
export type Failure = [
  code: ErrorCode,
  message: string,
  key: string | null,
  serial: number | null,
  cause: Uint8Array | null,
];

export const CallKind = { Put: 0, Apply: 1, Update: 2, Transact: 3 } as const;
type CallKind = typeof CallKind;

/** `slot` is an index into the job's keys and values. Each call sees the writes of those before. */
export type Call =
  | [kind: CallKind['Put'], slot: number, value: Uint8Array | null]
  | [kind: CallKind['Apply'], slot: number, visitor: WireVisitor]
  | [
      kind: CallKind['Update'],
      slot: number,
      visitor: WireVisitor,
      initial: Uint8Array | null,
      returning: WireVisitor | null,
    ]
  | [kind: CallKind['Transact'], visitor: WireVisitor, writable: boolean];

export type CallsJob = [
  kind: 'calls',
  now: number,
  seed: number,
  size: number,
  keys: string[],
  values: (Uint8Array | null)[],
  // The first `scanned` keys are the first keys of the map, in order; -1 for no scan.
  scanned: number,
  calls: Call[],
];

export type TransactionWrite = [key: string, value: Uint8Array | null, ttlMs: number];

export const Status = { Done: 0, Transacted: 1, Failed: 2, Missed: 3 } as const;
type Status = typeof Status;
type Ran<Tag> = [status: Tag, ms: number, logs: LogLine[] | null];

export type CallOutcome =
  // An update with no `returning` has a `stored` value and no `result`.
  | [...Ran<Status['Done']>, result: Uint8Array | null, stored: Uint8Array | null]
  | [...Ran<Status['Transacted']>, result: Uint8Array, writes: TransactionWrite[], sized: boolean]
  | [...Ran<Status['Failed']>, failure: Failure]
  // The transaction read what the job did not hold, and must run again with it.
  | [...Ran<Status['Missed']>, keys: string[], wantsScan: boolean, cutOff: boolean];

/** Where a query's elements end up. Each gives the items that `SinkItems` lists. */
export type Sink<Visitor = WireVisitor> =
  | [kind: 'terminal', terminal: Terminal<Visitor>]
  | [kind: 'stream' | 'rows']
  | [kind: 'tally', numberOf: Visitor | null]
  | [kind: 'best', compare: Visitor, count: number];

export interface SinkItems {
  /** One item: the result. */
  terminal: Uint8Array;
  /** Each element. */
  stream: Uint8Array;
  /** What a subscriber sees of each matching entry. */
  rows: [key: string, projection: Uint8Array];
  /** One item. */
  tally: SumState;
  /** The first `count` in order, each with its place among the elements that came in. */
  best: [key: string, arrival: number];
}

export type QueryPlan = [
  // Null in a live query, which may read neither the clock nor random numbers.
  now: number | null,
  seed: number,
  // Null when the rows come in pages.
  resident: [id: number, gte: string | null, lt: string | null, reverse: boolean] | null,
  copyRows: boolean,
  stages: Stage[],
  sink: Sink,
];

/** An empty page ends the rows. */
export type Page = [keys: string[], values: Uint8Array[]];

export type StepJob = [kind: 'step', query: number, plan: QueryPlan | null, page: Page | null];

export type StepOutcome =
  | [state: 'paused' | 'hungry' | 'done', logs: LogLine[] | null, items: unknown[]]
  | [state: 'failed', logs: LogLine[] | null, items: unknown[], failure: Failure]
  // `lost`: this process does not know the query or its resident copy. `mutates`: it needs copies.
  | [state: 'lost' | 'mutates'];

/** Answers with the copy's estimated bytes, or with null if this process does not have it. */
export type ResidentJob =
  | [kind: 'append', resident: number, first: boolean, page: Page]
  | [kind: 'patch', resident: number, keys: string[], values: (Uint8Array | null)[]];

export type DropJob = [kind: 'drop', queries: number[], residents: number[]];

/** Gives an entry's encoded projection or, with `numbers`, a number for each of its elements. */
export type Projection<Visitor = WireVisitor> = [
  stages: Stage<Visitor>[],
  numbers: boolean,
  numberOf: Visitor | null,
  copyRows: boolean,
];

export type ProjectJob = [
  kind: 'project',
  keys: string[],
  befores: (Uint8Array | null)[],
  afters: (Uint8Array | null)[],
  units: [projection: Projection, changes: number[]][],
];

/** Null where the entry is missing or does not match. */
export type Projected = Uint8Array | number[] | null;
export type Hit = [change: number, before: Projected, after: Projected];

/** `done` counts the unit's changes that were evaluated; a failure is of the one after them. */
export type ProjectOutcome = [
  done: number,
  ms: number,
  hits: Hit[],
  logs: LogLine[] | null,
  failure: Failure | null,
];

/** Equal for two primitives that are `===`. False for an object; true where it cannot be told. */
export type Token = string | boolean;

/** One outcome for each value: its token at each path. */
export type FieldsJob = [kind: 'fields', values: Uint8Array[], paths: (readonly string[])[]];

/** One outcome: the token at a path of the visitor's `index`th capture. */
export type CaptureJob = [
  kind: 'capture',
  visitor: WireVisitor,
  index: number,
  path: readonly string[],
];

export type Job = CallsJob | StepJob | ResidentJob | DropJob | ProjectJob | FieldsJob | CaptureJob;

const TOKEN_LENGTH = 128;

export function tokenOf(value: unknown): Token {
  if (value !== null && (typeof value === 'object' || typeof value === 'function')) return false;
  return `${typeof value}:${String(value).slice(0, TOKEN_LENGTH).toWellFormed()}`;
}
