// Runs a call's visitors to the outcome that the sandbox would give, or gives up with no effect.
import type { MapsArgument } from '@sojourn/serializer/protocol';
import type { CheckedVisitor } from '../code/registry.js';
import type { Limits } from '../limits.js';
import { Ambient, current } from '../sandbox/guest/ambient.js';
import { describeThrown } from '../sandbox/guest/format.js';
import { type Failure, MISSING_KEY, newSeed, STEP_WRITE_BYTES } from '../sandbox/jobs.js';
import { chainStage } from '../sandbox/pipeline/chain.js';
import type { Push } from '../sandbox/pipeline/evaluator.js';
import type { Stage } from '../sandbox/stages.js';
import type { TransactionWrite } from '../sandbox/transaction-writes.js';
import { UNSAVED_CHANGE } from '../sandbox/unsaved.js';
import { slipOf } from '../sandbox/update-result.js';
import type { Entry } from '../store/store.js';
import {
  type GiveUpReason,
  giveUp,
  RUN_STEPS,
  reasonOf,
  resetBudget,
  spend,
  stepsLeft,
} from './budget.js';
import type { Lambda } from './evaluate/functions.js';
import { RowEvaluator } from './evaluator.js';
import { resolveFields, uniteFields } from './field-use.js';
import { startRun } from './run.js';
import { encode, StoredValue } from './stored-value.js';
import { type MapSource, Transaction } from './transaction.js';
import { checkData, isObject, mutations, Thrown } from './values.js';
import { bind } from './visitors.js';

/** As the sandbox's, with its writes unpacked. */
export type Outcome =
  | {
      readonly kind: 'done';
      readonly result: Uint8Array | null;
      readonly stored: Uint8Array | null;
    }
  | {
      readonly kind: 'transacted';
      readonly result: Uint8Array;
      readonly writes: readonly TransactionWrite[];
    }
  | {
      readonly kind: 'stepped';
      readonly done: number;
      readonly writes: readonly TransactionWrite[];
    }
  | { readonly kind: 'failed'; readonly failure: Failure };

export type Interpreted = Outcome | { readonly kind: 'givenUp'; readonly reason: GiveUpReason };

export interface KeyUpdate {
  readonly key: string;
  readonly visitor: CheckedVisitor;
  readonly initial: Uint8Array | null;
  readonly returning: CheckedVisitor | null;
}

/** A step of many entries ends once they have used this much. */
const STEP_STEPS = 5 * RUN_STEPS;
const NOTHING: Interpreted = { kind: 'done', result: null, stored: null };

/** What the run printed is in `current.ambient` afterwards. */
export function interpret(now: number, limits: Limits, run: () => Interpreted): Interpreted {
  startRun(limits, new Ambient(now, newSeed(), limits.consoleBytes));
  try {
    try {
      return run();
    } catch (thrown) {
      if (!(thrown instanceof Thrown)) throw thrown;
      return { kind: 'failed', failure: failureOf(thrown.value) };
    }
  } catch (thrown) {
    return { kind: 'givenUp', reason: reasonOf(thrown) };
  }
}

function failureOf(thrown: unknown): Failure {
  checkData(thrown, (object) => {
    spend(200);
    if (object instanceof Uint8Array) spend(object.length);
    const isOdd =
      object instanceof Error &&
      (isObject(object.name) || isObject(object.message) || Object.hasOwn(object, 'toString'));
    if (isOdd) giveUp('value');
  });
  const { key, serial } = current;
  return {
    code: 'VISITOR_THREW',
    message: describeThrown(thrown),
    key,
    serial,
    thrown: encode(thrown),
  };
}

function fieldsOf({ code }: CheckedVisitor, { outer }: Lambda): readonly string[] | undefined {
  return resolveFields(code.fieldUse, outer.slots);
}

function call(visitor: CheckedVisitor, visit: Lambda, args: readonly unknown[]): unknown {
  current.serial = visitor.code.serial;
  return visit.call(args);
}

/** It ends a run as any surprise does, and the sandbox then words the refusal. */
const SLIP = new TypeError('The result of the updater may not replace the value.');

function callUpdater(
  visitor: CheckedVisitor,
  visit: Lambda,
  before: StoredValue,
  key: string,
): unknown {
  const mutationsBefore = mutations.count;
  const returned = call(visitor, visit, [before.value, key]);
  if (returned === undefined || returned === before.value || !isObject(before.value))
    return returned;
  const hasChanged = (): boolean => mutations.count !== mutationsBefore && before.hasChanged();
  // The fields that were not decoded would count as absent.
  const { asUpdater } = visitor.code;
  if (before.isPartial && (asUpdater.changesItsArgument || hasChanged())) giveUp('operation');
  if (slipOf(asUpdater, before.value, returned, hasChanged)) throw SLIP;
  return returned;
}

export function applyToKey(
  visitor: CheckedVisitor,
  key: string,
  bytes: Uint8Array | null,
): Interpreted {
  if (bytes === null) return NOTHING;
  current.key = key;
  const visit = bind(visitor);
  const { value } = new StoredValue(bytes, fieldsOf(visitor, visit));
  return { kind: 'done', result: encode(call(visitor, visit, [value, key])), stored: null };
}

export function updateKey(
  { key, visitor, initial, returning }: KeyUpdate,
  bytes: Uint8Array | null,
): Interpreted {
  const start = bytes ?? initial;
  if (start === null) {
    return { kind: 'failed', failure: { ...MISSING_KEY, key, serial: null, thrown: null } };
  }
  current.key = key;
  const visit = bind(visitor);
  const pick = returning && bind(returning);
  let fields = fieldsOf(visitor, visit);
  if (pick !== null) fields = uniteFields(fields, fieldsOf(returning as CheckedVisitor, pick));
  const before = new StoredValue(start, fields);
  const returned = callUpdater(visitor, visit, before, key);
  const stored = returned === undefined ? before.encode() : encode(returned);
  if (pick === null) return { kind: 'done', result: null, stored };
  const next = returned === undefined ? before.value : returned;
  return {
    kind: 'done',
    result: encode(call(returning as CheckedVisitor, pick, [next, key])),
    stored,
  };
}

/** `sources` has one for each of the request's maps, and the same one for a map that is named twice. */
export function transact(
  visitor: CheckedVisitor,
  argument: MapsArgument,
  writable: boolean,
  sources: readonly MapSource[],
): Interpreted {
  const transaction = new Transaction(sources, writable);
  const result = encode(call(visitor, bind(visitor), [transaction.argument(argument)]));
  const unsaved = transaction.unsaved.find(visitor.code);
  if (unsaved === undefined) return { kind: 'transacted', result, writes: transaction.writes() };
  const failure = { ...UNSAVED_CHANGE, key: unsaved, serial: visitor.code.serial, thrown: null };
  return { kind: 'failed', failure };
}

export interface EachChange {
  readonly keys: readonly string[];
  readonly stages: readonly Stage<CheckedVisitor>[];
  readonly updater: CheckedVisitor | null;
}

/** Each entry has a budget of its own. It stops before one that fails, unless that is the first or a slip. */
export function changeEach(
  { keys, stages, updater }: EachChange,
  entries: readonly (Entry | undefined)[],
): Interpreted {
  const rows = new RowEvaluator();
  let matches = false;
  const test = stages.reduceRight<Push>(
    (next, stage) => chainStage(rows, stage, next),
    () => {
      matches = true;
      return true;
    },
  );
  const visit = updater && bind(updater);
  const writes: TransactionWrite[] = [];
  let [done, steps, bytes] = [0, 0, 0];
  for (; done < keys.length && steps < STEP_STEPS && bytes <= STEP_WRITE_BYTES; done++) {
    const [key, entry] = [keys[done] as string, entries[done]];
    if (entry === undefined) continue;
    resetBudget();
    current.key = key;
    matches = false;
    try {
      test(rows.decode(entry.value), key);
      let value: Uint8Array | null = null;
      if (matches && updater && visit) {
        const before = new StoredValue(entry.value, fieldsOf(updater, visit));
        const returned = callUpdater(updater, visit, before, key);
        value = returned === undefined ? before.encode() : encode(returned);
        bytes += value.length;
      }
      if (matches) writes.push({ map: 0, key, value, ttlMs: 0, expiresAt: entry.expiresAt });
    } catch (thrown) {
      if (done === 0 || thrown === SLIP) throw thrown;
      break;
    }
    steps += RUN_STEPS - stepsLeft();
  }
  return { kind: 'stepped', done, writes };
}
