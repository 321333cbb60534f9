import { systemMemory } from './system-memory.js';

const KiB = 1024;
const MiB = 1024 * KiB;
const SECOND = 1000;
const MINUTE = 60 * SECOND;

/** Every limit of a server. Each is a positive whole number; its name ends in its unit. */
export interface Limits {
  /** What all processes of the server may use together. The defaults of other limits follow it. */
  memoryBytes: number;
  /** A key or a map's name, in UTF-8. */
  keyBytes: number;
  /** A value, a function's captures or a single result, encoded. */
  valueBytes: number;
  /** One function's canonical source. */
  sourceBytes: number;
  /** Levels of objects and arrays in a value. */
  nesting: number;
  /** What one transaction may read or write. A larger `clear` goes in steps of this size. */
  transactionBytes: number;
  /** Maps that one transaction names. */
  transactionMaps: number;
  /** A key call, a transaction, one run of a view or of a trigger, or a subscription's stages on one change. */
  callMs: number;
  /** The time that a query spends in the sandbox. Waiting for its reader does not count. */
  queryMs: number;
  /** What a visitor may allocate. */
  visitorMemoryBytes: number;
  /** Decoded copies of recently queried maps, all together. */
  residentBytes: number;
  /** The embedded store's cache of recently used pages. */
  valueCacheBytes: number;
  /** How long changes are kept for resuming. */
  logMs: number;
  /** How much of all maps' changes together is kept for resuming. */
  logBytes: number;
  /** How long after a write was first sent a retry of it is still recognized. */
  receiptMs: number;
  /** How long a call waits for a failing store before it fails too. */
  storeWaitMs: number;
  /** How long a stopping server waits for the calls that it has begun. */
  drainMs: number;
  /** Unanswered calls of one connection, whose client queues the rest, and of one signed-in user. */
  callsInFlight: number;
  /** Open subscriptions, watches and streams of one connection, and of one signed-in user. */
  subscriptions: number;
  /** Keys and ranges that one run of a watched view reads. A range counts once, however long it is. */
  viewReads: number;
  /** The results and read sets of all watched views. One signed-in user may have a sixteenth, and users leave the last tenth. */
  viewBytes: number;
  /** One user's facts, encoded. */
  factsBytes: number;
  /** Stages of one query. */
  stages: number;
  connections: number;
  /** Connections of one signed-in user. */
  userConnections: number;
  /** What one signed-in user may write in `receiptMs`: keys, values, and the results of writes. */
  userWriteBytes: number;
  /** New maps that one signed-in user may make in a day. */
  userMaps: number;
  /** Maps that hold entries, indexes or triggers. Signed-in users leave the last tenth to the back end. */
  maps: number;
  /** Indexes of one map. No more than 254 are possible. */
  indexes: number;
  /** An index's function with its captures. */
  indexBytes: number;
  /** Items of one entry in a multi index. */
  indexItems: number;
  /** Triggers of one map. */
  triggers: number;
  /** A trigger's function with its captures. */
  triggerBytes: number;
  /** Functions that one connection has defined. The client replaces the least recently used. */
  codeHandles: number;
  /** The source of those functions, in UTF-16 code units. */
  codeBytes: number;
  /** Checked and compiled functions that the server and each sandbox process keep. */
  cachedCode: number;
  /** What one call may print through `console`. */
  consoleBytes: number;
  /** Extra sandbox processes for slow calls, and as many each for slow queries, views, slow views, triggers and slow triggers. */
  slowProcesses: number;
}

const FIXED_DEFAULTS = {
  keyBytes: KiB,
  valueBytes: 8 * MiB,
  sourceBytes: 256 * KiB,
  nesting: 256,
  transactionMaps: 256,
  callMs: SECOND,
  queryMs: 30 * SECOND,
  logMs: 24 * 60 * MINUTE,
  receiptMs: 10 * MINUTE,
  storeWaitMs: 10 * SECOND,
  drainMs: 10 * SECOND,
  callsInFlight: 1024,
  subscriptions: 4096,
  viewReads: 100_000,
  factsBytes: MiB,
  stages: 64,
  connections: 4096,
  userConnections: 64,
  userWriteBytes: 128 * MiB,
  userMaps: 256,
  maps: 10_000,
  indexes: 32,
  indexBytes: 64 * KiB,
  indexItems: 10_000,
  triggers: 32,
  triggerBytes: 256 * KiB,
  codeHandles: 1024,
  codeBytes: 2 * MiB,
  cachedCode: 2048,
  consoleBytes: 8 * KiB,
};

/** With less, the main process and one sandbox process do not fit, whatever their limits are. */
export const MIN_MEMORY_BYTES = 128 * MiB;

/** From 4 GiB on, the defaults no longer depend on `memoryBytes`. */
export function defaultLimits(memoryBytes = Math.max(MIN_MEMORY_BYTES, systemMemory())): Limits {
  const upTo = (most: number, bytes: number, least = 1): number =>
    Math.max(least, Math.min(most, Math.floor(bytes)));
  return {
    memoryBytes,
    ...FIXED_DEFAULTS,
    transactionBytes: upTo(64 * MiB, memoryBytes / 8),
    // It keeps room for the largest value in all its forms: received, decoded and encoded again.
    visitorMemoryBytes: upTo(256 * MiB, memoryBytes / 8, 64 * MiB),
    // The processes themselves come first.
    residentBytes: upTo(768 * MiB, (memoryBytes - 256 * MiB) / 4),
    valueCacheBytes: upTo(256 * MiB, memoryBytes / 16),
    // A reader that goes far back in a change log can hold this much.
    logBytes: upTo(256 * MiB, memoryBytes / 8),
    viewBytes: upTo(512 * MiB, memoryBytes / 8),
    slowProcesses: memoryBytes < 1024 * MiB ? 1 : 2,
  };
}

export const DEFAULT_LIMITS: Readonly<Limits> = Object.freeze(defaultLimits());

/** The budget of each kind of thing that waits: the pages of reads, unsent messages, and requests. */
export function bufferBytes({ memoryBytes }: Limits): number {
  return Math.min(1024 * MiB, memoryBytes / 32);
}

/** Room for a call with a value, two sets of captures and its code. */
export function frameBytes(limits: Limits): number {
  return 4 * limits.valueBytes + 3 * limits.codeBytes + MiB;
}
