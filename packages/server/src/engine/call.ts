import type { SojournError } from '@sojourn/serializer';
import { BrokenInvariant } from '../base/invariant.js';
import type { SandboxReason } from '../base/monitor.js';
import type { SpanRead } from '../model/spans.js';
import type { PolicySource } from '../rules/policies.js';
import { Escalation } from '../runner/escalation.js';
import type { Runner } from '../runner/runner.js';
import type { MapState } from '../transaction/map-state.js';
import type { ReadSource } from '../transaction/staged-spans.js';
import { Transaction } from '../transaction/transaction.js';
import type { Answer } from './answer.js';
import { Backlog } from './backlog.js';
import type { Caller } from './caller.js';
import { Delivery } from './delivery.js';
import { FactsCheck } from './facts-check.js';
import { type EngineRequest, footprintOf } from './request.js';

/**
 * - `queued`: waits to be selected. It has had no effect, and may run any number of times.
 * - `running`: is in a round with other calls.
 * - `detached`: is being carried out by itself, while the calls that it cannot affect go on.
 * - `staged`: has its answer, which waits for a commit.
 */
export type CallState = 'queued' | 'running' | 'detached' | 'staged' | 'done';

const NEXT_STATES: Record<CallState, readonly CallState[]> = {
  queued: ['running', 'detached', 'done'],
  running: ['staged', 'queued', 'done'],
  detached: ['staged', 'queued', 'done'],
  staged: ['done', 'queued'],
  done: [],
};

/** A writer that goes first in every round could otherwise keep a call waiting for good. */
const MAX_HOLD_UPS = 3;
/** A call with more keys would hold up a round that it shared. */
const MAX_SHARED_KEYS = 2048;
const ALWAYS_ALONE: ReadonlySet<string> = new Set([
  'snapshot',
  'clear',
  'createIndex',
  'dropIndex',
  'setTrigger',
  'dropTrigger',
]);

let nextOrder = 0;

/** One request in the engine. The transaction, the escalation and the delivery each keep their own state. */
export class Call implements ReadSource {
  readonly order = nextOrder++;
  readonly caller: Caller;
  readonly id: number;
  readonly request: EngineRequest;
  readonly transaction: Transaction;
  /** Stays at the interpreter's tier for a call with no visitor. */
  readonly escalation: Escalation;
  readonly delivery: Delivery;
  /** For a signed-in user, on a server that has facts. */
  readonly factsCheck: FactsCheck | undefined;
  /** Each once. The call's receipt is kept with the first, which is `map`. */
  readonly maps: readonly MapState[];
  readonly map: MapState;
  readonly writes: boolean;
  readonly keys: readonly string[] | null;
  #state: CallState = 'queued';
  #needsOwnRound: boolean;
  #holdUps = 0;
  #backlog: Backlog | undefined;

  constructor(
    runner: Runner,
    caller: Caller,
    id: number,
    request: EngineRequest,
    maps: readonly MapState[],
    firstSentAt: number,
  ) {
    const transaction = new Transaction(caller, maps, footprintOf(request));
    const { writes, keys, visitors } = transaction;
    this.caller = caller;
    this.id = id;
    this.request = request;
    this.transaction = transaction;
    this.escalation = new Escalation(caller.quota, undefined);
    this.delivery = new Delivery(firstSentAt);
    this.factsCheck = caller.signIn?.facts && new FactsCheck(caller.signIn);
    this.maps = maps;
    this.map = transaction.mapAt(0);
    this.writes = writes;
    this.keys = keys;
    this.#needsOwnRound = keys ? keys.length > MAX_SHARED_KEYS : ALWAYS_ALONE.has(request.kind);
    // A backup's timers may be due already, and no other call of their round may find them so.
    if (request.kind === 'setMany' && request.restore)
      this.#needsOwnRound ||= request.entries.some(({ expiresAt }) => expiresAt > 0);
    const obstacle = visitors.length > 0 ? runner.obstacleTo(visitors) : undefined;
    if (obstacle !== undefined) this.leaveInterpreter(obstacle);
  }

  get state(): CallState {
    return this.#state;
  }

  get backlog(): Backlog {
    this.#backlog ??= new Backlog();
    return this.#backlog;
  }

  get mapNames(): string[] {
    return this.maps.map(({ name }) => name);
  }

  /** Where the call runs next. Only a `shared round` has other calls in it. */
  get route(): 'shared round' | 'own round' | 'own process' {
    const { earlyAnswer, progress } = this.delivery;
    if (earlyAnswer !== undefined) return 'shared round';
    if (this.factsCheck?.mustWait) return 'own round';
    if (this.escalation.tier === 'own') return 'own process';
    const isAlone = this.#needsOwnRound || progress !== undefined || this.factsCheck?.isPatient;
    return isAlone ? 'own round' : 'shared round';
  }

  keysIn(map: MapState): Iterable<string> {
    return this.delivery.earlyAnswer ? [] : this.transaction.keysIn(map);
  }

  spansIn(map: MapState): Iterable<SpanRead> | undefined {
    return this.delivery.earlyAnswer ? undefined : this.transaction.spansIn(map);
  }

  leaveInterpreter(reason: SandboxReason): void {
    const { escalation, transaction } = this;
    escalation.leaveInterpreter(reason);
    // The sandbox may take another path, and must not be charged for keys that it never reads.
    transaction.forgetReads();
    this.#isolateIfFiltered();
  }

  judgeBy(policies: PolicySource): void {
    this.transaction.judgeBy(policies);
    if (this.escalation.reason !== undefined) this.#isolateIfFiltered();
  }

  /** In the shared process a transaction can read whatever its round has loaded. */
  #isolateIfFiltered(): void {
    if (this.transaction.isFiltered && this.keys === null) this.escalation.isolation ??= 'reads';
  }

  /** The call is too large or too slow for others to wait, or may have made its round fail. */
  runAlone(): void {
    const { request } = this;
    if (request.kind === 'update' || request.kind === 'applyTo') {
      if (this.escalation.tier === 'interpreter') this.leaveInterpreter('budget');
      this.escalation.isolation ??= 'reads';
    } else if (!this.#needsOwnRound) this.#needsOwnRound = true;
    else if (request.kind === 'changeEach' || request.kind === 'deleteMany')
      request.keys.length = Math.ceil(request.keys.length / 2);
  }

  /** Such a round starts from durable state. */
  takeOwnRound(): void {
    this.#needsOwnRound = true;
  }

  /** An earlier call of its round has yet to write one of its keys. */
  noteHoldUp(): void {
    if (++this.#holdUps === MAX_HOLD_UPS) this.runAlone();
  }

  /** The call's commit did not succeed. After an unknown outcome, it may have been stored all the same. */
  undo(outcome: 'failed' | 'unknown'): void {
    this.delivery.mayHaveReceipt ||= this.writes;
    if (outcome === 'unknown' && this.writes) this.delivery.putInDoubt();
    this.moveTo('queued');
  }

  finish(answer: Answer): void {
    this.moveTo('done');
    if (this.delivery.earlyAnswer !== undefined) return;
    if (answer.logs !== null) this.caller.print(this.id, answer.logs);
    if (this.transaction.printed !== null) this.caller.print(this.id, this.transaction.printed);
    this.caller.answer(this.id, answer);
  }

  /** Ends the call with no commit. */
  abandon(error: SojournError): void {
    if (!('reject' in this.request)) {
      this.finish(this.delivery.failure(error));
      return;
    }
    this.moveTo('done');
    this.request.reject(error);
  }

  /**
   * Fails a call that the store has kept waiting too long. A write stays queued to store that answer
   * as its receipt: if the answer were lost, a retry could run after its caller's later writes.
   */
  giveUp(error: SojournError): void {
    const { delivery, caller } = this;
    if (!this.writes) this.abandon(error);
    else if (delivery.earlyAnswer === undefined) {
      delivery.earlyAnswer = delivery.failure(error);
      caller.answer(this.id, delivery.earlyAnswer);
    } else if (this.id < caller.floor || caller.closed) this.moveTo('done');
  }

  moveTo(next: CallState): void {
    if (!NEXT_STATES[this.#state].includes(next)) {
      throw new BrokenInvariant(`A call cannot go from ${this.#state} to ${next}.`);
    }
    this.#state = next;
  }
}
