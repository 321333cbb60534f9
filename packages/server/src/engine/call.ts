// The life of a call. docs/architecture.md has the same drawing.
//
//               ┌──────────────── requeue ◀───────────────┬───────────────┐
//               ▼                                         │               │
//   submit ─▶ queued ─┬─ start ──▶ running  ─┬─ stage ─▶ staged           │
//               │     └─ detach ─▶ detached ─┴────────────┼───────────────┤
//               │                                         ▼               │
//               └──────────────── finish ──────────────▶ done ◀───────────┘
import type { SojournError } from '@sojourn/serializer';
import type { CheckedVisitor } from '../code/registry.js';
import { isInterpretable } from '../interpreter/visitors.js';
import { BrokenInvariant } from '../invariant.js';
import type { SandboxReason } from '../monitor.js';
import type { Policy } from '../rules/sign-in.js';
import type { MissedOutcome } from '../sandbox/jobs.js';
import { idOfSpan, type SpanRead } from '../store/spans.js';
import { type Answer, failed, unknownOutcome } from './answer.js';
import type { Caller } from './caller.js';
import type { MapState } from './map-state.js';
import { type EngineRequest, footprintOf } from './request.js';
import type { Miss } from './round-source.js';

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

/**
 * Why a call's visitors need a process of their own.
 * - `reads`: it iterates, its keys could not be found out beforehand, or it may not see all entries.
 * - `slow`: it outran its slice.
 * - `suspect`: it may have stalled or killed the shared process.
 */
export type Isolation = 'reads' | 'slow' | 'suspect';

/** Where a write of several commits goes on: at this entry of a `setMany`, or key of a `clear`. */
export type Progress = number | string;

/** Past either, a transaction goes on in a process of its own. */
const MAX_VOID_RUNS = 4;
const MAX_SHARED_READS = 256;

/** Each costs a round, in which the store is asked for the keys that were not in memory. */
const MAX_INTERPRETER_MISSES = 8;
const MAX_SPAN_ROWS = 2048;
/** A writer that goes first in every round could otherwise keep a call waiting for good. */
const MAX_HOLD_UPS = 3;

let nextOrder = 0;

export class Call {
  readonly order = nextOrder++;
  readonly caller: Caller;
  readonly id: number;
  readonly request: EngineRequest;
  /** Each once. Its receipt is kept with the first. */
  readonly maps: readonly MapState[];
  readonly writes: boolean;
  /** Of its one map. Null if it may touch any key. */
  readonly keys: readonly string[] | null;
  readonly visitors: readonly CheckedVisitor[];
  /** For a write that the client sent again: when it first sent it. Otherwise 0. */
  readonly firstSentAt: number;
  /** For a signed-in user: one for each of its maps, by the claims that it was made with. */
  readonly policies: readonly Policy[] | undefined;
  /** Whether a read rule hides entries from it. */
  readonly isFiltered: boolean;

  #state: CallState = 'queued';
  #mayHaveReceipt: boolean;
  /** It may have taken effect, so it can fail only with `OUTCOME_UNKNOWN`. */
  #isInDoubt: boolean;
  #readSet: Map<MapState, Set<string>> | undefined;
  #spanReads: Map<MapState, Map<string, SpanRead>> | undefined;
  #sandboxReason: SandboxReason | undefined;
  #interpreterMisses = 0;
  #voidRuns = 0;
  #holdUps = 0;
  #discoveryFailed = false;
  #lostProcess = false;
  #needsVerdicts: boolean;
  #isolation: Isolation | undefined;
  #needsOwnRound = false;
  #failingSince: number | undefined;
  #earlyAnswer: Answer | undefined;
  #progress: Progress | undefined;

  constructor(
    caller: Caller,
    id: number,
    request: EngineRequest,
    maps: readonly MapState[],
    firstSentAt: number,
    interprets: boolean,
  ) {
    const { writes, keys, visitors } = footprintOf(request);
    this.caller = caller;
    this.id = id;
    this.request = request;
    this.maps = maps;
    this.writes = writes;
    this.keys = keys;
    this.visitors = visitors;
    this.firstSentAt = firstSentAt;
    const { signIn } = caller;
    this.policies = signIn && maps.map(({ name }) => signIn.policyOf(name));
    this.isFiltered = this.policies?.some(({ visibility }) => visibility !== undefined) ?? false;
    this.#needsVerdicts =
      this.policies?.some(({ visibility }) => visibility?.rule?.rule.isInterpretable === false) ??
      false;
    if (!interprets) this.sendToSandbox('disabled');
    else if (!visitors.every(isInterpretable)) this.sendToSandbox('code');
    this.#mayHaveReceipt = this.#isInDoubt = firstSentAt > 0;
  }

  get state(): CallState {
    return this.#state;
  }

  /** The first of its maps. */
  get map(): MapState {
    return this.maps[0] as MapState;
  }

  get mayHaveReceipt(): boolean {
    return this.#mayHaveReceipt;
  }

  /** Undefined while its visitors are the interpreter's to run. */
  get sandboxReason(): SandboxReason | undefined {
    return this.#sandboxReason;
  }

  get isolation(): Isolation | undefined {
    return this.#isolation;
  }

  get needsOwnRound(): boolean {
    return this.#needsOwnRound;
  }

  /** Whether its round must ask the read rule about its keys beforehand. */
  get needsVerdicts(): boolean {
    return this.#needsVerdicts;
  }

  /** Whether a run with stand-ins is of no use for finding its keys. */
  get discoveryFailed(): boolean {
    return this.#discoveryFailed;
  }

  /** Set by `giveUp`. The call then runs no more, and only its receipt is still to be stored. */
  get earlyAnswer(): Answer | undefined {
    return this.#earlyAnswer;
  }

  /** Set if some of its parts are stored. It must not repeat those: others may have written since. */
  get progress(): Progress | undefined {
    return this.#progress;
  }

  /** The keys of one of its maps that it is known to need. */
  keysIn(map: MapState): Iterable<string> {
    if (this.#earlyAnswer !== undefined) return [];
    return this.keys ?? this.#readSet?.get(map) ?? [];
  }

  policyOf(map: MapState): Policy | undefined {
    return this.policies?.[this.maps.indexOf(map)];
  }

  spansIn(map: MapState): Iterable<SpanRead> {
    return this.#spanReads?.get(map)?.values() ?? [];
  }

  /** Its map at this index of a transaction's request. */
  mapAt(index: number): MapState {
    if (this.maps.length === 1) return this.map;
    const name = 'maps' in this.request ? this.request.maps[index] : undefined;
    return this.maps.find((map) => map.name === name) ?? this.map;
  }

  start(): void {
    this.#moveTo('running');
  }

  detach(): void {
    this.#moveTo('detached');
  }

  stage(): void {
    this.#moveTo('staged');
  }

  requeue(): void {
    this.#moveTo('queued');
  }

  /** Its commit did not succeed. After an unknown outcome, it may have been stored all the same. */
  undo(outcome: 'failed' | 'unknown'): void {
    this.#mayHaveReceipt ||= this.writes;
    if (outcome === 'unknown') this.putInDoubt();
    this.requeue();
  }

  finish(answer: Answer): void {
    this.#moveTo('done');
    if (this.#earlyAnswer !== undefined) return;
    if (answer.logs !== null) this.caller.print(this.id, answer.logs);
    this.caller.answer(this.id, answer);
  }

  /** Ends a call whose result is not for the client, such as a snapshot. */
  finishQuietly(): void {
    this.#moveTo('done');
  }

  /** Ends it with no commit. */
  abandon(error: SojournError): void {
    if (!('deliver' in this.request)) {
      this.finish(this.#failure(error));
      return;
    }
    this.finishQuietly();
    this.request.deliver(error);
  }

  /**
   * Fails a call that the store has kept waiting too long. A write stays queued to store that answer
   * as its receipt: if the answer were lost, a retry could run after its caller's later writes.
   */
  giveUp(error: SojournError): void {
    if (!this.writes) this.abandon(error);
    else if (this.#earlyAnswer === undefined) {
      this.#earlyAnswer = this.#failure(error);
      this.caller.answer(this.id, this.#earlyAnswer);
    } else if (this.id < this.caller.floor || this.caller.closed) this.finishQuietly();
  }

  /** Some or all of its writes may be stored. */
  putInDoubt(): void {
    this.#isInDoubt ||= this.writes;
    this.#mayHaveReceipt ||= this.writes;
  }

  noteProgress(progress: Progress): void {
    this.#progress = progress;
    this.#needsOwnRound = true;
  }

  sendToSandbox(reason: SandboxReason): void {
    if (this.#sandboxReason !== undefined) return;
    this.#sandboxReason = reason;
    // The sandbox may take another path, and must not be charged for keys that it never reads.
    this.#readSet = this.#spanReads = undefined;
    // In the shared process a transaction can read whatever its round has loaded.
    if (this.isFiltered && this.keys === null) this.#isolation = 'reads';
  }

  isolate(reason: Isolation): void {
    this.#isolation = reason;
  }

  /** It reads too much for a shared round, or one that it was in failed for a cause in one call. */
  separate(): void {
    const { request } = this;
    if (this.#needsOwnRound && (request.kind === 'changeEach' || request.kind === 'deleteMany'))
      request.keys.length = Math.ceil(request.keys.length / 2);
    this.#needsOwnRound = true;
    if (this.keys !== null || this.visitors.length === 0) return;
    this.sendToSandbox('budget');
    this.#isolation ??= 'reads';
  }

  /** Its next round will load these keys too. */
  #expectKeys(map: MapState, keys: readonly string[]): void {
    this.#readSet ??= new Map();
    this.#readSet.set(map, new Set([...this.keysIn(map), ...keys]));
  }

  /** The interpreter could not tell which of its keys it may see. */
  noteOpenVerdict(): void {
    // Asking beforehand did not do either: the rule is slow, or others keep changing the entry.
    if (this.#needsVerdicts) this.separate();
    this.#needsVerdicts = true;
  }

  /** An earlier call of its round has yet to write one of its keys. */
  noteHoldUp(): void {
    if (++this.#holdUps === MAX_HOLD_UPS) this.separate();
  }

  noteInterpreterMiss(misses: readonly Miss[]): void {
    for (const { map, keys, spans, hasOpenVerdict } of misses) {
      this.#needsVerdicts ||= hasOpenVerdict;
      this.#expectKeys(map, keys);
      this.#spanReads ??= new Map();
      const reads = this.#spanReads.get(map) ?? new Map<string, SpanRead>();
      this.#spanReads.set(map, reads);
      for (const [id, span] of new Map(spans.map((span) => [idOfSpan(span), span])))
        reads.set(id, { span, limit: Math.min(MAX_SPAN_ROWS, 8 * (reads.get(id)?.limit ?? 1)) });
    }
    if (++this.#interpreterMisses >= MAX_INTERPRETER_MISSES) this.sendToSandbox('budget');
  }

  noteVoidRun({ keys, wantsScan, cutOff }: MissedOutcome): void {
    for (const [index, missed] of keys.entries()) this.#expectKeys(this.mapAt(index), missed);
    const reads = [...(this.#readSet?.values() ?? [])].reduce((count, { size }) => count + size, 0);
    this.#discoveryFailed ||= wantsScan || cutOff;
    const isHopeless = ++this.#voidRuns >= MAX_VOID_RUNS || reads > MAX_SHARED_READS;
    if (isHopeless || this.#discoveryFailed) this.#isolation = 'reads';
  }

  /** Retries one unexplained exit of the shared process before it isolates the call. */
  noteLostProcess(): void {
    if (this.#lostProcess) this.#isolation = 'suspect';
    this.#lostProcess = true;
  }

  /** Returns for how long the store has been failing it. */
  noteStoreFailure(now: number): number {
    this.#failingSince ??= now;
    return now - this.#failingSince;
  }

  #failure(error: SojournError): Answer {
    return failed(this.#isInDoubt ? unknownOutcome(error.message) : error);
  }

  #moveTo(next: CallState): void {
    if (!NEXT_STATES[this.#state].includes(next)) {
      throw new BrokenInvariant(`A call cannot go from ${this.#state} to ${next}.`);
    }
    this.#state = next;
  }
}
