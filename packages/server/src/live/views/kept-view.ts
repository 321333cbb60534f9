// Keeps the result of one function current: runs it, keeps what it read, and runs it again when a
// commit overlaps that. Watched views and the facts of users are both made of this.
import type { SojournError } from '@sojourn/serializer';
import { ABANDONED, expected } from '../../base/errors.js';
import { required } from '../../base/invariant.js';
import type { Engine } from '../../engine/engine.js';
import type { ViewCall, ViewRun, ViewRunner } from '../../engine/view-runner.js';
import { isDue } from '../../model/entry.js';
import type { PolicySource } from '../../rules/policies.js';
import type { Quota } from '../../sandbox/quota.js';
import type { Commit, Head } from '../../store/store.js';
import type { Services } from '../../transaction/services.js';
import { indexesRead } from '../../transaction/validator.js';
import type { Dependence, Invalidator } from './invalidator.js';
import type { Invalidators } from './invalidators.js';
import { type Crowd, Pace } from './pace.js';
import { type Overlap, runSkippedStates } from './skipped-states.js';

/** After the store has failed a run, and after a limit has cut one short. */
const [RETRY_MS, RETRY_LIMITED_MS] = [500, 10_000];
/** Past this many commits between two runs, the states that the later ones made are not looked at. */
const MAX_OVERLAPS = 16;

export interface ViewServices extends Services {
  readonly engine: Engine;
  readonly invalidators: Invalidators;
  readonly crowd: Crowd;
}

export interface ViewTerms {
  readonly call: ViewCall;
  readonly quota: Quota;
  /** Undefined if no rule binds the function. */
  readonly policies: PolicySource | undefined;
  /** Whether `onRun` must also get the results that held only between two runs. */
  readonly showsEachState: boolean;
  onRun(run: ViewRun): void;
  /** The store has failed. The view stays out of date, and tries again. */
  onFailure(error: SojournError): void;
}

/** What one run read, as the invalidators hold it. */
interface Registration {
  readonly parts: readonly (readonly [Invalidator, Dependence])[];
  readonly overlaps: Overlap[];
}

interface Waiter {
  resolve(): void;
  reject(error: unknown): void;
}

export class KeptView {
  readonly #services: ViewServices;
  readonly #terms: ViewTerms;
  readonly #runner: ViewRunner;
  readonly #pace: Pace;
  readonly #controller = new AbortController();
  /** Of the latest run, from when it has read. */
  #registration: Registration | undefined;
  #expiresAt = 0;
  #isStale = true;
  #isWorking = false;
  /** Those that came since the latest run began. */
  readonly #waiters: Waiter[] = [];
  #endRest: (() => void) | undefined;
  #retryTimer: NodeJS.Timeout | undefined;

  constructor(services: ViewServices, terms: ViewTerms) {
    const { call, quota, policies } = terms;
    const principal = {
      quota,
      signIn: policies,
      budget: undefined,
      signal: this.#controller.signal,
    };
    this.#services = services;
    this.#terms = terms;
    this.#runner = services.engine.viewRunner(call, principal, services.crowd.slice);
    this.#pace = new Pace(services.crowd);
    void this.#work();
  }

  get maps(): readonly string[] {
    return this.#runner.maps;
  }

  /** Whether none of the commits that were noted can have changed the latest result. */
  get isCurrent(): boolean {
    if (this.#isStale || this.#isWorking) return false;
    return this.#expiresAt === 0 || !isDue(this.#expiresAt, Date.now());
  }

  /** Notes every commit that the maps have now, or had at `heads`. */
  sync(heads?: readonly Head[]): Promise<void> | undefined {
    return this.#services.invalidators.sync(this.maps, heads);
  }

  /** Resolves once the latest result is that of a moment after the commits that were noted. It cuts a rest short. */
  settle(): Promise<void> | undefined {
    if (this.isCurrent) return undefined;
    return new Promise((resolve, reject) => {
      this.#controller.signal.throwIfAborted();
      this.#waiters.push({ resolve, reject });
      if (this.#isWorking) this.#endRest?.();
      else this.#invalidate();
    });
  }

  close(): void {
    this.#controller.abort(ABANDONED);
    this.#isStale = true;
    clearTimeout(this.#retryTimer);
    this.#endRest?.();
    if (!this.#isWorking) this.#unregister(this.#registration);
  }

  #invalidate(): void {
    this.#isStale = true;
    if (!this.#isWorking && !this.#controller.signal.aborted) void this.#work();
  }

  async #work(): Promise<void> {
    const { crowd, monitor } = this.#services;
    const { signal } = this.#controller;
    this.#isWorking = true;
    crowd.active++;
    // The invalidator tells all its views first, and its own loop is no place for a run.
    await undefined;
    let waiters: Waiter[] = [];
    try {
      while (this.#isStale) {
        if (this.#waiters.length === 0 && this.#pace.restMs >= 1) await this.#rest();
        signal.throwIfAborted();
        waiters = this.#waiters.splice(0);
        await this.#run();
        this.#isStale ||= this.#waiters.length > 0 && isDue(this.#expiresAt, Date.now());
        // Those who came during the run must wait for the next, unless nothing has overlapped it.
        if (!this.#isStale) waiters.push(...this.#waiters.splice(0));
        for (const { resolve } of waiters.splice(0)) resolve();
      }
    } catch (thrown) {
      const error = expected(thrown, monitor);
      this.#isStale = true;
      for (const { reject } of [...waiters, ...this.#waiters.splice(0)]) reject(error);
      if (!signal.aborted) {
        this.#retryIn(RETRY_MS);
        this.#terms.onFailure(error);
      }
    }
    crowd.active--;
    this.#isWorking = false;
    if (signal.aborted) this.#unregister(this.#registration);
  }

  async #rest(): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => {
      this.#endRest = resolve;
      timer = setTimeout(resolve, this.#pace.restMs);
    });
    clearTimeout(timer);
    this.#endRest = undefined;
  }

  async #run(): Promise<void> {
    const { showsEachState, onRun } = this.#terms;
    const runner = this.#runner;
    const startedAt = performance.now();
    clearTimeout(this.#retryTimer);
    const run = await runner.run();
    this.#controller.signal.throwIfAborted();
    if (!showsEachState) onRun(run);
    const earlier = this.#registration;
    await this.#register(run).finally(
      () => earlier === this.#registration || this.#unregister(earlier),
    );
    if (showsEachState) {
      for await (const state of runSkippedStates(
        this.#services,
        runner,
        earlier?.overlaps ?? [],
        run,
      ))
        onRun(state);
      onRun(run);
    }
    this.#expiresAt = run.expiresAt;
    if (run.wasCutShort) this.#retryIn(RETRY_LIMITED_MS);
    this.#pace.charge(runner.spent, startedAt);
  }

  /** The earlier registration hears of the commits up to this run's meanwhile. */
  async #register({ readings }: ViewRun): Promise<void> {
    const services = this.#services;
    const { policies, showsEachState } = this.#terms;
    const indexes = await Promise.all(readings.map((reading) => indexesRead(services, reading)));
    const overlaps: Overlap[] = [];
    const parts = readings.flatMap((reading, at) => {
      if (reading.reads.isEmpty) return [];
      const map = required(this.maps[at], 'each reading has its map');
      const overlapped = (commit?: Commit): boolean => {
        if (this.#registration?.overlaps === overlaps) this.#invalidate();
        if (!showsEachState || commit === undefined) return false;
        const { head, previousStamp, time } = commit;
        return overlaps.push({ map, head, previousStamp, time }) < MAX_OVERLAPS;
      };
      const { visibility } = policies?.policyOf(map) ?? {};
      const dependence = { ...reading, indexes: indexes[at] ?? [], visibility, overlapped };
      return [[services.invalidators.of(map, reading.head), dependence] as const];
    });
    this.#registration = { parts, overlaps };
    this.#isStale = false;
    const added = await Promise.allSettled(
      parts.map(([invalidator, dependence]) => invalidator.add(dependence)),
    );
    for (const outcome of added) if (outcome.status === 'rejected') throw outcome.reason;
    this.#controller.signal.throwIfAborted();
  }

  #unregister(registration: Registration | undefined): void {
    for (const [invalidator, dependence] of registration?.parts ?? [])
      invalidator.delete(dependence);
  }

  #retryIn(ms: number): void {
    clearTimeout(this.#retryTimer);
    this.#retryTimer = setTimeout(() => this.#invalidate(), ms);
  }
}
