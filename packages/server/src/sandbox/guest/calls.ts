import { SojournError } from '@sojourn/serializer/runtime';
import { unreachable } from '../../invariant.js';
import { type CallOutcome, type CallsJob, MISSING_KEY, type SandboxCall } from '../jobs.js';
import { expiryAfterUpdate, packWrites } from '../transaction-writes.js';
import { UNSAVED_CHANGE } from '../unsaved.js';
import { Ambient, current, enter } from './ambient.js';
import { describeFailure } from './failure.js';
import { runningTime } from './host.js';
import { KnownEntries } from './known-entries.js';
import { build, decode, encode, encodeStored, settings } from './runtime.js';
import { countOutput, sliceIsOver } from './slice.js';
import { Transaction } from './transaction.js';
import { buildUpdate, changeEach } from './updates.js';

type CallOf<Kind> = Extract<SandboxCall, { kind: Kind }>;

let running: Transaction | undefined;

export function runCalls(job: CallsJob, outcomes: unknown[]): void {
  const { now, seed, calls } = job;
  const known = new KnownEntries(job);
  let started = runningTime();
  for (let index = 0; index < calls.length; index++) {
    const ambient = new Ambient(now, seed + index, settings.consoleBytes);
    enter(ambient);
    let outcome: CallOutcome;
    try {
      outcome = runCall(calls[index] as SandboxCall, known);
    } catch (thrown) {
      outcome = missed(false) ?? failed(thrown);
    }
    running = undefined;
    const ended = runningTime();
    outcome.ms = ended - started;
    outcome.logs = ambient.takeLines();
    outcomes.push(outcome);
    if (sliceIsOver()) return;
    started = ended;
  }
}

/** A void run says nothing about the visitor, not even that it is slow. */
export function settleCutOffCall(outcomes: unknown[]): void {
  const outcome = missed(true);
  running = undefined;
  if (outcome !== undefined) outcomes.push(outcome);
}

function missed(cutOff: boolean): CallOutcome | undefined {
  if (!running?.isVoid) return undefined;
  const { wantsScan } = running;
  return { kind: 'missed', ms: 0, logs: null, keys: running.missedKeys(), wantsScan, cutOff };
}

function failed(thrown: unknown): CallOutcome {
  const failure = describeFailure(thrown);
  countOutput(failure.thrown?.length ?? 0);
  // Looking at what was thrown can run the visitor's getters, which can read more keys.
  return missed(false) ?? { kind: 'failed', ms: 0, logs: null, failure };
}

function done(result: Uint8Array | null, stored: Uint8Array | null): CallOutcome {
  countOutput((result?.length ?? 0) + (stored?.length ?? 0));
  return { kind: 'done', ms: 0, logs: null, result, stored };
}

function runCall(call: SandboxCall, known: KnownEntries): CallOutcome {
  switch (call.kind) {
    case 'put':
      known.put(call.slot, call.value, call.expiresAt);
      return done(null, null);
    case 'apply':
      return apply(call, known);
    case 'update':
      return update(call, known);
    case 'changeEach':
      return changeEach(call, known);
    case 'transact':
      return transact(call, known);
    default:
      return unreachable(call);
  }
}

function apply({ slot, visitor }: CallOf<'apply'>, { keys, values }: KnownEntries): CallOutcome {
  const before = values[slot];
  if (!before) return done(null, null);
  current.key = keys[slot] as string;
  const visit = build(visitor);
  return done(encode(visit(decode(before), keys[slot]), 'result'), null);
}

function update(
  { slot, updater, initial, returning, window }: CallOf<'update'>,
  known: KnownEntries,
): CallOutcome {
  const key = known.keys[slot] as string;
  current.key = key;
  const start = known.values[slot] ?? initial;
  if (start === null) throw new SojournError(MISSING_KEY.code, MISSING_KEY.message);
  const next = buildUpdate(updater)(start, key);
  const stored = encodeStored(next);
  let result: Uint8Array | null = null;
  if (returning !== null) {
    const pick = build(returning);
    result = encode(pick(next, key), 'result');
  }
  known.put(slot, stored, expiryAfterUpdate(window, known.expiries[slot] as number, known.now));
  return done(result, stored);
}

function transact(call: CallOf<'transact'>, known: KnownEntries): CallOutcome {
  const visit = build(call.visitor);
  const transaction = new Transaction(known, call);
  running = transaction;
  const returned = visit(transaction.argument(call.argument));
  current.key = null;
  // Encoding can run the visitor's getters, which can read more keys.
  const result = transaction.isVoid ? null : encode(returned, 'result');
  if (result === null || transaction.isVoid) return missed(false) as CallOutcome;
  const unsaved = transaction.unsaved?.find(call);
  if (transaction.isVoid) return missed(false) as CallOutcome;
  if (unsaved !== undefined) {
    current.key = unsaved;
    throw new SojournError(UNSAVED_CHANGE.code, UNSAVED_CHANGE.message);
  }
  transaction.addWritten(0);
  const { usedSize } = transaction;
  transaction.publish();
  const writes = packWrites(transaction.writes());
  for (const bytes of [result, ...writes]) countOutput(bytes.length);
  return { kind: 'transacted', ms: 0, logs: null, result, writes, usedSize };
}
