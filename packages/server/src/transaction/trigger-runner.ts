// Makes one run of a trigger with no waiting: in the interpreter, or from what the sandbox has answered.
import type { LogLine } from '@sojourn/serializer/protocol';
import type { CheckedVisitor } from '../code/registry.js';
import { GiveUp } from '../interpreter/budget.js';
import { interpretCall } from '../interpreter/calls.js';
import type { Outcome } from '../model/calls.js';
import type { Failure } from '../model/failures.js';
import { entryOfWrite } from '../model/writes.js';
import { Escalation } from '../runner/escalation.js';
import { Ambient } from '../semantics/ambient.js';
import type { Firing } from './cascade.js';
import type { Draft } from './draft.js';
import type { Change } from './map-state.js';
import { StagedReader } from './staged-reader.js';
import { Transaction } from './transaction.js';
import { callOf, type SandboxRun, stillHolds } from './trigger-job.js';
import type { Workspace } from './workspace.js';

/** Why a run cannot be made now. `postponed`: timers must fire first. */
export type Obstacle = 'missed' | 'sandbox' | 'postponed';

export interface EndedRun {
  readonly changes: readonly Change[];
  readonly failure: Failure | undefined;
  readonly logs: LogLine[] | null;
  readonly ms: number;
  readonly isInterpreted: boolean;
  readonly hasRead: boolean;
}

const NO_CHANGES: readonly Change[] = [];

export class TriggerRunner {
  readonly #workspace: Workspace;
  /** By the seeds of their firings. They outlast a draft, so a call that is tried again finds them. */
  readonly #sandboxRuns = new Map<string, SandboxRun>();
  /** Their read sets have what the run that is due lacks, and what the speculative runs lack. */
  readonly #needs: Transaction;
  readonly #laterNeeds: Transaction;
  /** Of the run that is due, once it has met an obstacle. */
  #escalation: Escalation | undefined;

  constructor(workspace: Workspace) {
    this.#workspace = workspace;
    this.#needs = Transaction.ofServer(workspace.maps);
    this.#laterNeeds = Transaction.ofServer(workspace.maps);
  }

  /** For the run that is due, whose trigger must be usable. */
  run(firing: Firing, draft: Draft): EndedRun | Obstacle {
    const known = this.#fromSandbox(firing, draft);
    if (known !== undefined) return this.#hasKeys(known, draft, this.#needs) ? known : 'missed';
    if (this.#escalation?.reason !== undefined || !this.#interprets(firing)) return 'sandbox';
    const run = this.#interpret(firing, draft, this.#needs);
    if (run.obstacle === undefined) return run;
    if (run.obstacle === 'postponed' || draft.hasStaleRows) return run.obstacle;
    this.#escalation ??= new Escalation(firing.trigger.quota, undefined);
    if (run.obstacle === 'missed' && this.#escalation.noteDiscovery()) return 'missed';
    this.#escalation.leaveInterpreter(run.gaveUp?.reason ?? 'budget');
    return 'sandbox';
  }

  /** Gives the changes that the run is likely to make. The first is of the run that `isDue`. */
  speculate(firing: Firing, draft: Draft, isDue: boolean): readonly Change[] | 'sandbox' {
    const known = this.#fromSandbox(firing, draft);
    if (known !== undefined) this.#hasKeys(known, draft, this.#laterNeeds);
    if (known !== undefined) return known.changes;
    const hasLeft = isDue && this.#escalation?.reason !== undefined;
    if (hasLeft || !this.#interprets(firing)) return 'sandbox';
    const { obstacle, changes } = this.#interpret(firing, draft, this.#laterNeeds);
    return obstacle === 'sandbox' ? obstacle : changes;
  }

  /** The run that was due has ended, and counts. */
  count({ trigger, seed }: Firing, { ms, isInterpreted }: EndedRun): void {
    const { monitor, runner } = this.#workspace.services;
    const visitors = [trigger.visitor as CheckedVisitor];
    const counts = monitor.triggers.of(trigger);
    counts.runs++;
    counts.seconds += ms / 1000;
    if (isInterpreted) monitor.runs.interpreted++;
    else {
      const reason = runner.obstacleTo(visitors) ?? this.#escalation?.reason ?? 'operation';
      monitor.runs.sandboxed[reason]++;
      this.#sandboxRuns.delete(seed);
    }
    monitor.visitorsRan(ms, trigger.map, visitors, () => ({ trigger: trigger.name }));
    this.forgetNeeds();
  }

  keep(runs: readonly SandboxRun[]): void {
    for (const run of runs) this.#sandboxRuns.set(run.firing.seed, run);
  }

  /** Loads what the run that is due lacks, and about `laterBytes` for the runs after it. False if timers must fire first. */
  async loadNeeds(draft: Draft, laterBytes: number): Promise<boolean> {
    const workspace = this.#workspace;
    const needs = [this.#needs];
    await draft.load([this.#needs, this.#laterNeeds], laterBytes);
    this.#laterNeeds.forgetReads();
    if (workspace.countLoaded(needs) > 0) return true;
    return draft.load(needs, workspace.services.limits.transactionBytes);
  }

  forgetNeeds(): void {
    this.#needs.forgetReads();
    this.#escalation = undefined;
  }

  #interprets({ trigger }: Firing): boolean {
    const { runner } = this.#workspace.services;
    return runner.obstacleTo([trigger.visitor as CheckedVisitor]) === undefined;
  }

  #interpret(
    firing: Firing,
    draft: Draft,
    needs: Transaction,
  ): EndedRun & { readonly obstacle: Obstacle | undefined; readonly gaveUp: GiveUp | undefined } {
    const workspace = this.#workspace;
    const { runner, limits } = workspace.services;
    const startedAt = performance.now();
    const readers = firing.trigger.maps.map(
      (name) => new StagedReader(draft, needs, workspace.mapNamed(name)),
    );
    const ambient = new Ambient(workspace.now, firing.seed, limits.consoleBytes);
    const outcome = runner.interpret(ambient, () => interpretCall(callOf(firing), readers));
    const gaveUp = outcome instanceof GiveUp ? outcome : undefined;
    let obstacle: Obstacle | undefined = gaveUp && 'sandbox';
    for (const { hasMissed, waitsFor } of readers) {
      if (hasMissed) obstacle = 'missed';
      else if (waitsFor !== undefined && obstacle !== 'missed') obstacle = 'postponed';
    }
    return {
      changes: outcome instanceof GiveUp ? NO_CHANGES : this.#changesOf(firing, outcome),
      failure: 'failure' in outcome ? outcome.failure : undefined,
      logs: ambient.takeLines(),
      ms: performance.now() - startedAt,
      isInterpreted: true,
      hasRead: readers.some(({ keysRead }) => keysRead?.length !== 0),
      obstacle,
      gaveUp,
    };
  }

  #fromSandbox(firing: Firing, draft: Draft): EndedRun | undefined {
    const run = this.#sandboxRuns.size > 0 ? this.#sandboxRuns.get(firing.seed) : undefined;
    if (run === undefined || !stillHolds(run, firing, draft)) return undefined;
    const { outcome, logs, ms, reads, scanned } = run;
    const hasRead = reads.length + scanned.length > 0;
    const failure = outcome.kind === 'failed' ? outcome.failure : undefined;
    return {
      changes: this.#changesOf(firing, outcome),
      failure,
      logs,
      ms,
      isInterpreted: false,
      hasRead,
    };
  }

  /** The sandbox writes without reading, so the entries that it replaces may not be loaded yet. */
  #hasKeys({ changes }: EndedRun, draft: Draft, needs: Transaction): boolean {
    const unloaded = changes.filter(({ map, key }) => draft.peek(map, key) === undefined);
    for (const { map, key } of unloaded) needs.readsOf(map).keys.add(key);
    return unloaded.length === 0;
  }

  #changesOf({ trigger }: Firing, outcome: Outcome): readonly Change[] {
    if (outcome.kind === 'failed') return NO_CHANGES;
    const workspace = this.#workspace;
    return outcome.writes.map((write) => {
      const map = workspace.mapNamed(trigger.maps[write.map] as string);
      return { map, key: write.key, after: entryOfWrite(write, workspace.now) };
    });
  }
}
