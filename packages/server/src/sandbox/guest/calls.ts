// Runs the calls of a job, one after the other.
import { required } from '../../base/invariant.js';
import type { CallReport, CallsJob, Fetched, MapUse } from '../../model/call-jobs.js';
import type { AnyCall, Outcome } from '../../model/calls.js';
import type { VisitorRef } from '../../model/visitor.js';
import { entryOfWrite, packWrites } from '../../model/writes.js';
import { Ambient, current, enter } from '../../semantics/ambient.js';
import type { CallRuntime } from '../../semantics/call-runtime.js';
import { runCall } from '../../semantics/calls.js';
import { entryTest } from '../../semantics/stages/chain.js';
import type { TransactionMap } from '../../semantics/transaction-map.js';
import { sameBytes } from '../../semantics/unsaved.js';
import { decodeMessage } from '../message.js';
import { SANDBOX } from './evaluator.js';
import { describeFailure, describeTriggerFailure } from './failure.js';
import { runningTime } from './host.js';
import { Discovery, KnownMap, KnownMapReader } from './known-map.js';
import { build, decode, definitionOf, encode, encodeStored, limits } from './runtime.js';
import { countOutput, sliceIsOver } from './slice.js';
import { END_OF_DISCOVERY, makeStandIn } from './stand-in.js';

const NO_USES: readonly MapUse[] = [];

let discovery = new Discovery();
/** Of the call that is running. */
let sources: KnownMapReader[] = [];

const RUNTIME: CallRuntime<VisitorRef> = {
  get limits() {
    return limits;
  },
  bind(visitor) {
    const [visit, traits] = [build(visitor), definitionOf(visitor.serials[0])];
    const call = (args: readonly unknown[]): unknown => {
      current.serial = traits.serial;
      return visit(...args);
    };
    return { traits, call };
  },
  open(bytes) {
    const value = decode(bytes);
    const hasChanged = (): boolean =>
      !sameBytes(encode(value, 'value'), encode(decode(bytes), 'value'));
    return { value, isPartial: false, hasChanged, encode: () => encodeStored(value) };
  },
  decode,
  encodeStored,
  encodeResult(value) {
    if (discovery.isActive) throw END_OF_DISCOVERY;
    return encode(value, 'result');
  },
  tryEncode(value) {
    try {
      return encode(value, 'value');
    } catch {
      return undefined;
    }
  },
  mutationCount: () => Number.NaN,
  entryTest: (stages) => entryTest(SANDBOX, stages),
  nextEntry: () => !sliceIsOver(),
  charge() {},
  spend() {},
  standIn: () => (discovery.standIn ??= makeStandIn()),
};

/** A view is made for each run, so there is nothing on it to leave state in. */
function view(map: TransactionMap): unknown {
  const entries = (options?: unknown) => map.iterate('entries', options);
  return {
    get size(): number {
      return map.size;
    },
    get: (key: unknown) => map.get(key),
    has: (key: unknown) => map.has(key),
    ttl: (key: unknown) => map.ttl(key),
    keys: (options?: unknown) => map.iterate('keys', options),
    values: (options?: unknown) => map.iterate('values', options),
    entries,
    [Symbol.iterator]: entries,
    set: (key: unknown, value: unknown, options?: unknown) => map.set(key, value, options),
    expire: (key: unknown, ttlMs: unknown) => map.expire(key, ttlMs),
    delete: (key: unknown) => map.delete(key),
  };
}

export function runCalls({ now, maps, calls, isolated }: CallsJob, reports: unknown[]): void {
  const known = new Map(maps.map((packed) => [packed.map, new KnownMap(packed)]));
  const mapNamed = (name: string): KnownMap => required(known.get(name), 'a job has its maps');
  for (const page of isolated?.fetched ?? []) {
    const fetched = decodeMessage<Fetched & { map: string }>(page);
    mapNamed(fetched.map).learn(fetched);
  }
  let startedAt = runningTime();
  for (const { puts, call, seed, mayChangeObjects } of calls) {
    const ambient = new Ambient(now, seed, limits.consoleBytes);
    enter(ambient);
    for (const { map, key, after } of puts) mapNamed(map).put(key, after ?? null);
    discovery = new Discovery();
    const isTrigger = call.kind === 'trigger';
    const names = 'map' in call ? [call.map] : [...new Set(call.maps)];
    sources = names.map(
      (name) => new KnownMapReader(mapNamed(name), discovery, isolated, now === null || isTrigger),
    );
    const outcome = attempt(call, mayChangeObjects, isolated === null || isTrigger);
    const endedAt = runningTime();
    const uses = isolated || discovery.isActive ? sources.map(({ use }) => use) : NO_USES;
    sources = [];
    const report: CallReport = {
      ms: endedAt - startedAt,
      logs: ambient.takeLines(),
      outcome,
      uses,
    };
    reports.push(report);
    if (sliceIsOver()) return;
    startedAt = endedAt;
  }
}

/** Encoding a result, or describing what was thrown, can run getters that read more keys. */
function attempt(
  call: AnyCall<VisitorRef>,
  mayChangeObjects: boolean,
  isFollowed: boolean,
): CallReport['outcome'] {
  let outcome: Outcome | undefined;
  try {
    outcome = runCall(call, { runtime: RUNTIME, sources, mayChangeObjects, view });
  } catch (thrown) {
    const describe = call.kind === 'trigger' ? describeTriggerFailure : describeFailure;
    if (!discovery.isActive) outcome = { kind: 'failed', failure: describe(thrown) };
  }
  if (outcome === undefined || discovery.isActive)
    return { kind: 'discovered', wantsScan: discovery.wantsScan, wasCutOff: false };
  if (outcome.kind === 'failed') {
    countOutput(outcome.failure.thrown?.length ?? 0);
    return outcome;
  }
  const { result, writes } = outcome;
  for (const write of isFollowed ? writes : [])
    sources[write.map]?.known.put(write.key, entryOfWrite(write, current.ambient.now()) ?? null);
  const pages = packWrites(writes);
  countOutput(pages.reduce((bytes, { length }) => bytes + length, result?.length ?? 0));
  return { kind: 'done', result, writes: pages };
}

/** A discovery run says nothing about the visitor, not even that it is slow. */
export function settleCutOffCall(reports: unknown[]): void {
  const uses = discovery.isActive ? sources.map(({ use }) => use) : NO_USES;
  const outcome = { kind: 'discovered', wantsScan: discovery.wantsScan, wasCutOff: true } as const;
  if (uses.length > 0) reports.push({ ms: 0, logs: null, outcome, uses } satisfies CallReport);
  sources = [];
}
