// What each call with a visitor means. The interpreter and the guest both run calls through `runCall`.
import { SojournError } from '@sojourn/serializer/runtime';
import { required, unreachable } from '../base/invariant.js';
import type {
  AnyCall,
  ApplyToKeyCall,
  ChangeEachCall,
  Outcome,
  TransactionCall,
  TriggerCall,
  UpdateKeyCall,
} from '../model/calls.js';
import type { TransactionWrite } from '../model/writes.js';
import { current } from './ambient.js';
import type { BoundVisitor, CallRuntime, MapSource, OpenValue } from './call-runtime.js';
import { RunScope, TransactionMap } from './transaction-map.js';
import { UNSAVED_CHANGE } from './unsaved.js';
import { slipOf } from './update-result.js';

/** A step of `updateEach` or `deleteEach` ends once it has written this much. */
const STEP_WRITE_BYTES = 2 * 1024 * 1024;
const NO_WRITES: readonly TransactionWrite[] = [];

const MISSING_KEY = {
  code: 'KEY_NOT_FOUND',
  message: 'The key is missing. Pass { initial } to updateKey to start from a value.',
} as const;

export interface CallContext<V, Bound extends BoundVisitor> {
  readonly runtime: CallRuntime<V, Bound>;
  /** For each of the call's maps, counted once. */
  readonly sources: readonly MapSource[];
  readonly mayChangeObjects: boolean;
  /** Gives the object that a transaction's function gets for a map. */
  view(map: TransactionMap): unknown;
}

/** A run has no effect but on its sources' notes. What the visitor throws is thrown on. */
export function runCall<V, Bound extends BoundVisitor>(
  call: AnyCall<V>,
  context: CallContext<V, Bound>,
): Outcome {
  const { runtime, sources } = context;
  if (call.kind === 'trigger') return fireTrigger(call, context);
  const source = required(sources[0], 'a call has a map');
  switch (call.kind) {
    case 'applyToKey':
      return applyToKey(runtime, call, source);
    case 'updateKey':
      return updateKey(runtime, call, source);
    case 'changeEach':
      return changeEach(runtime, call, source);
    case 'applyTo':
    case 'update':
      return transact(call, context);
    default:
      return unreachable(call);
  }
}

function applyToKey<V, Bound extends BoundVisitor>(
  runtime: CallRuntime<V, Bound>,
  { key, visitor }: ApplyToKeyCall<V>,
  source: MapSource,
): Outcome {
  const entry = source.entry(key);
  if (!entry) return { kind: 'done', result: null, writes: NO_WRITES };
  current.key = key;
  const visit = runtime.bind(visitor);
  const result = runtime.encodeResult(visit.call([runtime.open(entry.value, visit).value, key]));
  return { kind: 'done', result, writes: NO_WRITES };
}

/** Gives what replaces the value, or undefined if the updater has changed the value in place. */
function callUpdater(updater: BoundVisitor, before: OpenValue, key: string): unknown {
  const returned = updater.call([before.value, key]);
  if (returned === undefined || returned === before.value) return returned;
  const { asUpdater } = updater.traits;
  // The fields that were not decoded would count as absent.
  if (before.isPartial && (asUpdater.changesItsArgument || before.hasChanged()))
    throw new TypeError('Judging this result takes the whole value.');
  const slip = slipOf(asUpdater, before.value, returned, () => before.hasChanged());
  if (slip !== undefined) throw new SojournError('INVALID_ARGUMENT', slip);
  return returned;
}

function updateKey<V, Bound extends BoundVisitor>(
  runtime: CallRuntime<V, Bound>,
  { key, visitor, initial, returning, window }: UpdateKeyCall<V>,
  source: MapSource,
): Outcome {
  const entry = source.entry(key);
  const start = entry?.value ?? initial;
  if (start === null)
    return { kind: 'failed', failure: { ...MISSING_KEY, key, serial: null, thrown: null } };
  current.key = key;
  const pick = returning === null ? undefined : runtime.bind(returning);
  const updater = runtime.bind(visitor);
  const before = runtime.open(start, updater, pick);
  const returned = callUpdater(updater, before, key);
  const value = returned === undefined ? before.encode() : runtime.encodeStored(returned);
  const next = returned === undefined ? before.value : returned;
  const result = pick ? runtime.encodeResult(pick.call([next, key])) : null;
  const ttlMs = entry?.expiresAt && !window.renewTtl ? 0 : window.ttlMs;
  const expiresAt = ttlMs > 0 ? 0 : (entry?.expiresAt ?? 0);
  return { kind: 'done', result, writes: [{ map: 0, key, value, ttlMs, expiresAt }] };
}

/**
 * Stops before an entry that fails, so that the next step fails there with all before it stored. A slip
 * is a fault of the updater and not of one entry, so it fails the whole step.
 */
function changeEach<V, Bound extends BoundVisitor>(
  runtime: CallRuntime<V, Bound>,
  { keys, stages, updater }: ChangeEachCall<V>,
  source: MapSource,
): Outcome {
  const passes = runtime.entryTest(stages);
  const bound = updater === null ? undefined : runtime.bind(updater);
  const nextValue = (bytes: Uint8Array, key: string): Uint8Array | null => {
    if (bound === undefined) return null;
    const before = runtime.open(bytes, bound);
    const returned = callUpdater(bound, before, key);
    return returned === undefined ? before.encode() : runtime.encodeStored(returned);
  };
  const writes: TransactionWrite[] = [];
  let [done, bytes] = [0, 0];
  for (const key of keys) {
    const hasShare = runtime.nextEntry() && bytes <= STEP_WRITE_BYTES;
    if (!hasShare && done > 0) break;
    const entry = source.entry(key);
    current.key = key;
    try {
      if (entry && (stages.length === 0 || passes(entry.value, key))) {
        const value = nextValue(entry.value, key);
        writes.push({ map: 0, key, value, ttlMs: 0, expiresAt: entry.expiresAt });
        bytes += value?.length ?? 0;
      }
    } catch (thrown) {
      const isSlip = thrown instanceof SojournError && thrown.code === 'INVALID_ARGUMENT';
      if (done === 0 || isSlip) throw thrown;
      break;
    }
    done++;
  }
  runtime.nextEntry();
  return { kind: 'done', result: runtime.encodeResult([done, writes.length]), writes };
}

function transact<V, Bound extends BoundVisitor>(
  call: TransactionCall<V>,
  context: CallContext<V, Bound>,
): Outcome {
  const { runtime } = context;
  const visit = runtime.bind(call.visitor);
  const scope = new RunScope(runtime, call.kind === 'update', context.mayChangeObjects);
  const { maps, given } = openMaps(call, context, scope);
  const { user } = call;
  const returned = visit.call(user === undefined ? [given] : [given, runtime.decode(user)]);
  current.key = null;
  return outcomeOf(scope, maps, visit, runtime.encodeResult(returned));
}

function fireTrigger<V, Bound extends BoundVisitor>(
  call: TriggerCall<V>,
  context: CallContext<V, Bound>,
): Outcome {
  const { runtime, sources } = context;
  const { key, cause } = call;
  const visit = runtime.bind(call.visitor);
  const scope = new RunScope(runtime, true, context.mayChangeObjects);
  const { maps, given } = openMaps(call, context, scope);
  const { fields } = visit;
  const open = (name: 'before' | 'after' | 'user'): unknown => {
    const bytes = call[name];
    return bytes && (fields?.includes(name) ?? true) ? runtime.decode(bytes) : undefined;
  };
  const change = { key, before: open('before'), after: open('after'), cause, user: open('user') };
  // Changing `after` in place looks as if it changed the entry, so it is refused unless `set` follows.
  const home = sources.findIndex(({ name }) => name === call.home);
  scope.unsaved?.noteRead(home, key, call.after ?? undefined, change.after);
  // A check that ends after the commit would let every value through.
  if (visit.call([change, given]) instanceof Promise) {
    const message = 'It returned a promise, and nothing waits for one. Use parse, not parseAsync.';
    throw new SojournError('INVALID_ARGUMENT', message);
  }
  current.key = null;
  return outcomeOf(scope, maps, visit, null);
}

/** `given` is what the function gets. */
function openMaps<V, Bound extends BoundVisitor>(
  { maps: names, argument }: Pick<TransactionCall<V>, 'maps' | 'argument'>,
  { sources, view }: CallContext<V, Bound>,
  scope: RunScope,
): { maps: TransactionMap[]; given: unknown } {
  const maps = sources.map((source, position) => new TransactionMap(scope, source, position));
  const views = names.map((name) => {
    const map = maps.find(({ source }) => source.name === name);
    return view(required(map, 'each map of a transaction has a source'));
  });
  const given =
    argument === 'one'
      ? views[0]
      : argument === 'array'
        ? views
        : Object.fromEntries(argument.map((name, at) => [name, views[at]]));
  return { maps, given };
}

function outcomeOf(
  scope: RunScope,
  maps: readonly TransactionMap[],
  { traits }: BoundVisitor,
  result: Uint8Array | null,
): Outcome {
  const key = scope.unsaved?.find(traits);
  if (key !== undefined) {
    const failure = { ...UNSAVED_CHANGE, key, serial: current.serial, thrown: null };
    return { kind: 'failed', failure };
  }
  scope.addWritten(0);
  const writes: TransactionWrite[] = [];
  for (const map of maps) for (const write of map.writes.values()) writes.push(write);
  return { kind: 'done', result, writes };
}
