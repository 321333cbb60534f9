import { SojournError } from '@sojourn/serializer';
import { isWrite, type LogLine, type MapCall, Up } from '@sojourn/serializer/protocol';
import { toWireError } from '../errors.js';
import { type Call, CallKind } from '../sandbox/jobs.js';
import type { Visitor } from '../sandbox/visitor.js';
import type { Snapshot } from '../store/store.js';
import type { Answer, Caller } from './caller.js';

export const SNAPSHOT = -1;

/** Takes its place among the caller's calls, so that a query sees those that were made before it. */
type SnapshotCall = [
  tag: typeof SNAPSHOT,
  id: 0,
  map: string,
  deliver: (snapshot: Snapshot | SojournError) => void,
];

export type EngineCall = MapCall<Visitor> | SnapshotCall;

const NO_VISITORS: readonly Visitor[] = [];
let nextOrder = 0;

/** A call on its way through a map. Until it is answered, it can be run again any number of times. */
export class Operation {
  readonly order = nextOrder++;
  readonly caller: Caller;
  readonly call: EngineCall;
  readonly writes: boolean;
  /** Null for a call that may touch any key. */
  readonly keys: readonly string[] | null;
  readonly visitors: readonly Visitor[];
  /** For a write that the client sent again: when it first sent it. Otherwise 0. */
  readonly firstSentAt: number;

  /** `away` in a slow process; `staged` until its commit is durable. */
  state: 'waiting' | 'away' | 'staged' | 'ended' = 'waiting';
  /** It may have a receipt. */
  triedBefore: boolean;
  /** It may have taken effect, so no error but `OUTCOME_UNKNOWN` may come of a failure to find out. */
  uncertain: boolean;
  /** The keys that a transaction is known to read. */
  wanted: readonly string[] = [];
  /** Runs in a shared process that came to nothing. */
  voidRuns = 0;
  /** Why it needs a process to itself. `harmful`: it may have stalled or killed the shared one. */
  alone: 'reads' | 'slow' | 'harmful' | undefined;
  /** The answer that this round gives it without running it. */
  verdict: Answer | undefined;
  logs: LogLine[] | null = null;
  failingSince = 0;

  constructor(caller: Caller, call: EngineCall, firstSentAt = 0) {
    this.caller = caller;
    this.call = call;
    this.writes = isWrite(call[0]);
    this.keys = keysOf(call);
    this.visitors = visitorsOf(call);
    this.firstSentAt = firstSentAt;
    this.triedBefore = this.uncertain = firstSentAt > 0;
  }

  get id(): number {
    return this.call[1];
  }

  /** The unit of a sandbox job for a call that has visitors. */
  toSandboxCall(slot: number): Call {
    const { call } = this;
    if (call[0] === Up.ApplyToKey) return [CallKind.Apply, slot, call[4].wire];
    if (call[0] === Up.UpdateKey) {
      return [CallKind.Update, slot, call[4].wire, call[5], call[6]?.wire ?? null];
    }
    return [CallKind.Transact, (this.visitors[0] as Visitor).wire, this.writes];
  }

  finish(answer: Answer): void {
    this.state = 'ended';
    if (this.logs !== null) this.caller.print(this.id, this.logs);
    this.caller.answer(this.id, answer);
  }

  /** Ends it with no commit. */
  abandon(error: SojournError): void {
    if (this.call[0] !== SNAPSHOT) {
      this.finish(failed(this.uncertain ? unknownOutcome(error.message) : error));
      return;
    }
    this.state = 'ended';
    this.call[3](error);
  }
}

export function failed(error: SojournError): Answer {
  return { payload: null, error: toWireError(error) };
}

export function unknownOutcome(reason: string): SojournError {
  const message = `The write may or may not have taken effect: read the entry to find out. ${reason}`;
  return new SojournError('OUTCOME_UNKNOWN', message);
}

function keysOf(call: EngineCall): readonly string[] | null {
  switch (call[0]) {
    case Up.UpdateKey:
    case Up.ApplyToKey:
    case Up.Get:
    case Up.Set:
    case Up.Has:
    case Up.Delete:
      return [call[3]];
    case Up.GetMany:
      return call[3];
    case Up.SetMany:
      return call[3].map(([key]) => key);
    default:
      return null;
  }
}

function visitorsOf(call: EngineCall): readonly Visitor[] {
  switch (call[0]) {
    case Up.UpdateKey:
      return call[6] === null ? [call[4]] : [call[4], call[6]];
    case Up.ApplyToKey:
      return [call[4]];
    case Up.ApplyTo:
    case Up.Update:
      return [call[3]];
    default:
      return NO_VISITORS;
  }
}
