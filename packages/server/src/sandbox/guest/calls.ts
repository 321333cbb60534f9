import type { WireVisitor } from '@sojourn/serializer/protocol';
import { SojournError } from '@sojourn/serializer/runtime';
import { type Call, CallKind, type CallOutcome, type CallsJob, Status } from '../jobs.js';
import { Ambient, current, enter } from './ambient.js';
import { describeFailure } from './failure.js';
import { realNow } from './realm.js';
import { build, decode, encode, settings } from './runtime.js';
import { countOutput, sliceIsOver } from './slice.js';
import { Table } from './table.js';
import { Transaction } from './transaction.js';

let running: Transaction | undefined;

export function runCalls(job: CallsJob, outcomes: unknown[]): void {
  const [, now, seed, size, keys, values, scanned, calls] = job;
  const table = new Table(keys, values, scanned, size);
  let started = realNow();
  for (let index = 0; index < calls.length; index++) {
    const ambient = new Ambient(now, seed + index, settings.consoleBytes);
    enter(ambient);
    let outcome: CallOutcome;
    try {
      outcome = runCall(calls[index] as Call, table);
    } catch (thrown) {
      outcome = missed(false) ?? [Status.Failed, 0, null, describeFailure(thrown)];
      if (outcome[0] === Status.Failed) countOutput(outcome[3][4]?.length ?? 0);
    }
    running = undefined;
    const ended = realNow();
    outcome[1] = ended - started;
    outcome[2] = ambient.takeLines();
    outcomes.push(outcome);
    if (sliceIsOver(ended)) return;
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
  return [Status.Missed, 0, null, [...running.missed], running.wantsScan, cutOff];
}

function done(result: Uint8Array | null, stored: Uint8Array | null): CallOutcome {
  countOutput((result?.length ?? 0) + (stored?.length ?? 0));
  return [Status.Done, 0, null, result, stored];
}

function runCall(call: Call, table: Table): CallOutcome {
  if (call[0] === CallKind.Transact) return transact(call[1], call[2], table);
  const slot = call[1];
  if (call[0] === CallKind.Put) {
    table.put(slot, call[2]);
    return done(null, null);
  }
  const key = table.keys[slot] as string;
  const before = table.values[slot] ?? null;
  current.key = key;
  if (call[0] === CallKind.Apply) {
    if (before === null) return done(null, null);
    const visit = build(call[2]);
    return done(encode(visit(decode(before), key), 'result'), null);
  }

  const next = nextValue(call[2], before ?? call[3], key);
  const stored = encode(next, 'value');
  let result: Uint8Array | null = null;
  if (call[4] !== null) {
    const returning = build(call[4]);
    result = encode(returning(next, key), 'result');
  }
  table.put(slot, stored);
  return done(result, stored);
}

function isObject(value: unknown): boolean {
  return (typeof value === 'object' && value !== null) || typeof value === 'function';
}

function nextValue(visitor: WireVisitor, start: Uint8Array | null, key: string): unknown {
  if (start === null) {
    throw new SojournError(
      'KEY_NOT_FOUND',
      'The key is missing. Pass { initial } to updateKey to start from a value.',
    );
  }
  const visit = build(visitor);
  const value = decode(start);
  const returned = visit(value, key);
  if (returned === undefined) return value;
  if (isObject(value) && !isObject(returned) && differs(value, decode(start))) {
    throw new SojournError(
      'INVALID_ARGUMENT',
      `The function changed its object and returned a ${returned === null ? 'null' : typeof returned}, ` +
        'which would replace the whole value. Use braces, as in (u) => { u.n++; }, ' +
        'and { returning } to get a result.',
    );
  }
  return returned;
}

function differs(a: unknown, b: unknown): boolean {
  const left = encode(a, 'value');
  const right = encode(b, 'value');
  return left.length !== right.length || left.some((byte, index) => byte !== right[index]);
}

function transact(visitor: WireVisitor, writable: boolean, table: Table): CallOutcome {
  const visit = build(visitor);
  const transaction = new Transaction(table);
  running = transaction;
  const returned = visit(transaction.view(writable));
  current.key = null;
  // Encoding can run the visitor's getters, which can read more keys.
  const result = transaction.isVoid ? null : encode(returned, 'result');
  if (result === null || transaction.isVoid) return missed(false) as CallOutcome;
  transaction.checkSize();

  const writes = [...transaction.writes.values()];
  for (const [key, value] of writes) {
    table.put(table.claimSlot(key), value);
    countOutput(value?.length ?? 0);
  }
  countOutput(result.length);
  return [Status.Transacted, 0, null, result, writes, transaction.sized];
}
