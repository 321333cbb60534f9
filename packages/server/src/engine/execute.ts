// Runs the calls of a round, in order. A call with a visitor takes one of these runs:
//
//   1. interpreted                 `Pass.#interpret`: its writes are staged at once
//   2. interpreted, to discover    the same, but it lacked keys; the next round loads them
//   3. in the shared process       `RoundWriter.finish`; this too may only discover keys
//   4. in a process of its own     `runIsolated`: on snapshots, validated against the log
//   5. the same, with the locks    `rerun`, after a conflict
import { costOfSteps, ROUND_COST } from '../base/cost.js';
import type { CheckedVisitor } from '../code/registry.js';
import { GiveUp, stepsSpent } from '../interpreter/budget.js';
import { interpretCall } from '../interpreter/calls.js';
import type { VisitorCall } from '../model/calls.js';
import { Ambient } from '../semantics/ambient.js';
import { checkAtOnce, checkTogether } from '../transaction/inquiry.js';
import { StagedReader } from '../transaction/staged-reader.js';
import { type Answer, answerOnly, type Effect, effectOf } from './answer.js';
import type { Call } from './call.js';
import type { Caller } from './caller.js';
import { checkFacts } from './facts-check.js';
import {
  conditionalEffect,
  isBlind,
  isConditional,
  plainAnswer,
  plainChanges,
} from './plain-effects.js';
import { hasVisitor, type PlainRequest } from './request.js';
import type { Round } from './round.js';
import { RoundWriter } from './round-writer.js';
import { StagedFacts } from './staged-facts.js';

const ROUND_BYTES = 8 * 1024 * 1024;

export function roundBytes(transactionBytes: number): number {
  return Math.min(ROUND_BYTES, transactionBytes);
}

/** Stages or answers each caller's calls up to the first that it cannot. The rest are queued again. */
export async function execute(
  round: Round,
  selected: readonly Call[],
): Promise<{ usedSandbox: boolean }> {
  const { limits, runner } = round.context;
  const startedAt = performance.now();
  let mapsOfFacts: readonly string[] | undefined;
  for (const { factsCheck } of selected) {
    factsCheck?.beginRead();
    mapsOfFacts ??= factsCheck?.signIn.facts?.maps;
  }
  // One key is always loaded, whatever its size.
  const loaded = await round.open(selected, roundBytes(limits.transactionBytes));
  if (loaded === 0) selected[0]?.runAlone();
  let calls = selected.slice(0, loaded);
  const stagedFacts = mapsOfFacts && new StagedFacts(round, mapsOfFacts);
  if (mapsOfFacts !== undefined) {
    const read = { ms: performance.now() - startedAt, headsOfFacts: round.headsOfFacts };
    calls = await checkFacts(calls, read, limits);
  }
  calls = calls.filter(({ caller }) => !caller.closed);

  const judged = calls.filter((call) => needsVerdicts(round, call));
  const checks = judged.map(({ transaction }) => transaction.judgeKeys(round));
  if (checks.length > 0) await checkTogether(runner, checks, round.isExclusive);

  const writer = new RoundWriter(round);
  new Pass(round, writer, stagedFacts).run(calls);
  const overtaken = writer.pending === undefined ? [] : await writer.finish();
  if (overtaken.length > 0) {
    // What their triggers need is at hand by now, so a second pass seldom waits.
    const second = new RoundWriter(round);
    new Pass(round, second, stagedFacts).run(overtaken);
    if (second.pending !== undefined) await second.finish();
  }
  return { usedSandbox: writer.needsSandbox };
}

function needsVerdicts(round: Round, call: Call): boolean {
  return (
    call.transaction.needsVerdicts && !isBlind(call.request) && round.replayOf(call) === undefined
  );
}

/** One synchronous pass over a round's calls. Each method returns whether the later calls may go on. */
class Pass {
  readonly #round: Round;
  readonly #writer: RoundWriter;
  readonly #stagedFacts: StagedFacts | undefined;
  /** After a discovery run nothing is staged, and the later transactions run only to name their keys too. */
  #isDiscovering = false;
  /** The remaining calls of these callers wait for the next round. */
  #heldUp: Set<Caller> | undefined;

  constructor(round: Round, writer: RoundWriter, stagedFacts: StagedFacts | undefined) {
    this.#stagedFacts = stagedFacts;
    this.#round = round;
    this.#writer = writer;
  }

  run(calls: readonly Call[]): void {
    const round = this.#round;
    const [stepsBefore, stagedBefore] = [stepsSpent(), round.stagedCost];
    let now = performance.now();
    for (const call of calls) {
      const goesOn = this.#heldUp?.has(call.caller) || this.#take(call);
      const { policies, visitors } = call.transaction;
      if (policies !== undefined || visitors.length > 0) {
        const before = now;
        now = performance.now();
        call.caller.quota.charge(now - before, now);
      }
      const cost = costOfSteps(stepsSpent() - stepsBefore) + round.stagedCost - stagedBefore;
      if (!goesOn || cost > ROUND_COST) return;
    }
  }

  #take(call: Call): boolean {
    const round = this.#round;
    const { request, transaction, keys, map } = call;
    const replay = round.replayOf(call);
    const isInterpreted = hasVisitor(request) && call.escalation.tier === 'interpreter';
    if (this.#isDiscovering && (replay !== undefined || keys !== null || !isInterpreted))
      return true;
    if (replay !== undefined) return this.#stage(call, answerOnly(replay));
    // The call's receipt has shown that some of its parts are stored.
    if (call.delivery.progress !== undefined) return false;
    if (this.#stagedFacts?.holdsUp(call, this.#writer.pending)) {
      call.takeOwnRound();
      return this.#holdUp(call);
    }

    if (transaction.isFiltered && keys !== null && !isBlind(request)) {
      // The read rule must see what a pending call has made of the entry.
      if (keys.some((key) => this.#writer.pending?.entryOf(map, key) !== undefined)) {
        call.noteHoldUp();
        return this.#holdUp(call);
      }
      if (!checkAtOnce(transaction.judgeKeys(round))) {
        // If asking beforehand did not do either, the rule is slow, or others keep changing the entry.
        if (transaction.needsVerdicts) call.runAlone();
        transaction.needsVerdicts = true;
        return false;
      }
    }
    if (!hasVisitor(request)) return this.#takePlain(call, request as PlainRequest);
    return isInterpreted ? this.#interpret(call, request) : this.#sendToSandbox(call, request);
  }

  #interpret(call: Call, request: VisitorCall<CheckedVisitor>): boolean {
    const round = this.#round;
    const { runner, limits, monitor } = round.context;
    const { transaction, escalation } = call;
    const readers = call.maps.map(
      (map) => new StagedReader(round, transaction, map, this.#writer.pending),
    );
    const ambient = new Ambient(round.now, transaction.seed, limits.consoleBytes);
    const outcome = runner.interpret(ambient, () => interpretCall(request, readers));

    const waitsFor = readers.find((reader) => reader.waitsFor !== undefined)?.waitsFor;
    if (waitsFor === undefined && readers.some(({ hasMissed }) => hasMissed)) {
      this.#isDiscovering = true;
      if (!escalation.noteDiscovery()) call.leaveInterpreter('budget');
    }
    if (this.#isDiscovering) return true;
    if (waitsFor === 'expiry') return this.#awaitExpiry(call);
    if (waitsFor === undefined && !(outcome instanceof GiveUp)) {
      monitor.runs.interpreted++;
      const effect = effectOf(transaction, outcome, ambient.takeLines(), round.now);
      if (this.#writer.pending) effect.keysRead = readers.map(({ keysRead }) => keysRead);
      return this.#stage(call, effect);
    }
    // The next round is quicker, unless the sandbox is on its way anyway and can take this call along.
    const canGoAlong = waitsFor === 'entry' && this.#writer.needsSandbox && !transaction.isFiltered;
    if (waitsFor !== undefined && !canGoAlong) return false;
    call.leaveInterpreter(outcome instanceof GiveUp && !waitsFor ? outcome.reason : 'order');
    // Selection decides when an account with slow calls may use the shared process.
    return call.caller.quota.slowRuns.calls === 0 && this.#sendToSandbox(call, request);
  }

  #sendToSandbox(call: Call, request: VisitorCall<CheckedVisitor>): boolean {
    const round = this.#round;
    const { transaction, escalation, keys, map } = call;
    const isHidden = (key: string): boolean => {
      const entry = round.read(map, key);
      return entry !== undefined && !transaction.isVisible(map, key, entry);
    };
    // The calls of an exchange share its entries.
    if (transaction.isFiltered && keys?.some(isHidden)) escalation.isolation = 'reads';
    if (escalation.tier === 'own') return false;
    this.#writer.addForSandbox(call, request);
    return true;
  }

  #takePlain(call: Call, request: PlainRequest): boolean {
    const round = this.#round;
    const { transaction, map } = call;
    if (request.kind === 'size' && round.hasDueEntries(map)) return this.#awaitExpiry(call);
    if (isConditional(request)) {
      const pending = this.#writer.pending;
      if (pending?.entryOf(map, request.key) === 'unknown') return false;
      const before = new StagedReader(round, transaction, map, pending).entry(request.key);
      return this.#stage(call, conditionalEffect(request, map, before ?? undefined, round.now));
    }
    const changes = plainChanges(request, map, round.now);
    const answer = (): Answer =>
      plainAnswer(request, new StagedReader(round, transaction, map), round);
    return this.#stage(call, { answer, changes });
  }

  #stage(call: Call, effect: Effect): true {
    this.#writer.add(call, effect);
    return true;
  }

  /** Timers that are held would keep the call waiting, so it then goes to a snapshot, which leaves them out. */
  #awaitExpiry(call: Call): true {
    if (this.#round.timerRefusal(call.maps) !== undefined) call.runAlone();
    return this.#holdUp(call);
  }

  #holdUp({ caller }: Call): true {
    this.#heldUp ??= new Set();
    this.#heldUp.add(caller);
    return true;
  }
}
