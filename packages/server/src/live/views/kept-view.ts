// Keeps the result of one function current: runs it, keeps what it read, and runs it again when a
// commit overlaps that. Watched views and the facts of users are both made of this.
import { SojournError } from '@sojourn/serializer';
import { ABANDONED, expected } from '../../base/errors.js';
import { required } from '../../base/invariant.js';
import type { Engine } from '../../engine/engine.js';
import type { ViewCall, ViewRun, ViewRunner } from '../../engine/view-runner.js';
import { isDue, type Write } from '../../model/entry.js';
import type { PolicySource } from '../../rules/policies.js';
import type { Quota } from '../../sandbox/quota.js';
import type { Commit, Head } from '../../store/store.js';
import type { Services } from '../../transaction/services.js';
import { indexesRead } from '../../transaction/validator.js';
import type { Dependence, Invalidator } from './invalidator.js';
import type { Invalidators } from './invalidators.js';
import { type Crowd, Pace } from './pace.js';
import { mayOverlap } from './read-index.js';
import { type FirstChange, runSkippedStates } from './skipped-states.js';

/** After the store has failed a run, and after a limit has cut one short. */
const [RETRY_MS, RETRY_LIMITED_MS] = [500, 10_000];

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
  /** By map. */
  readonly parts: Map<string, readonly [Invalidator, Dependence]>;
  readonly hasFailed: boolean;
  /** Set when the first commit overlaps it. */
  end?: FirstChange;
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
  /** The read sets of the latest run. They are replaced once the next run has read. */
  #registration: Registration | undefined;
  #expiresAt = 0;
  #isStale = true;
  #isWorking = false;
  /** The next run must not wait for a rest. */
  #isUrgent = false;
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

  /** Resolves once the latest result is that of a moment after the commits that were noted. */
  settle(when: 'at once' | 'after its rest'): Promise<void> | undefined {
    if (this.isCurrent) return undefined;
    return new Promise((resolve, reject) => {
      this.#controller.signal.throwIfAborted();
      this.#waiters.push({ resolve, reject });
      this.#isUrgent ||= when === 'at once';
      if (!this.#isWorking) this.#invalidate();
      else if (this.#isUrgent) this.#endRest?.();
    });
  }

  /** Whether writes may overlap what the latest run read. It never waits, so it says yes where only the sandbox could tell. */
  mayChangeBy(map: string, writes: readonly Write[]): boolean {
    const [, dependence] = this.#registration?.parts.get(map) ?? [];
    return dependence !== undefined && mayOverlap(this.#services.runner, dependence, writes);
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
        if (!this.#isUrgent && this.#pace.restMs >= 1) await this.#rest();
        signal.throwIfAborted();
        waiters = this.#waiters.splice(0);
        this.#isUrgent = false;
        await this.#run();
        this.#isStale ||= this.#waiters.length > 0 && isDue(this.#expiresAt, Date.now());
        // Those who came during the run must wait for the next, unless nothing has overlapped it.
        if (!this.#isStale) waiters.push(...this.#waiters.splice(0));
        this.#isUrgent &&= this.#isStale;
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
      // A failure allows nothing, so no state beside one could allow less.
      const since =
        earlier?.hasFailed || run.result instanceof SojournError ? undefined : earlier?.end;
      for (const state of since ? await runSkippedStates(this.#services, runner, since, run) : [])
        onRun(state);
      onRun(run);
    }
    this.#expiresAt = run.expiresAt;
    if (run.wasCutShort) this.#retryIn(RETRY_LIMITED_MS);
    this.#pace.charge(runner.spent, startedAt);
  }

  async #register({ readings, result }: ViewRun): Promise<void> {
    const { invalidators } = this.#services;
    const indexes = await Promise.all(
      readings.map((reading) => indexesRead(this.#services, reading)),
    );
    const registration: Registration = {
      parts: new Map(),
      hasFailed: result instanceof SojournError,
    };
    for (const [at, reading] of readings.entries()) {
      // A skipped state may read a map that this run did not, so its position must stay known.
      if (reading.reads.isEmpty && !this.#terms.showsEachState) continue;
      const map = required(this.maps[at], 'each reading has its map');
      const { visibility } = this.#terms.policies?.policyOf(map) ?? {};
      const overlapped = (commit?: Commit): void => {
        if (commit !== undefined && this.#terms.showsEachState)
          registration.end ??= this.#firstChange(map, commit, readings);
        if (this.#registration === registration) this.#invalidate();
      };
      const dependence = {
        ...reading,
        indexes: indexes[at] ?? [],
        visibility,
        hiddenWrites: 0,
        overlapped,
      };
      registration.parts.set(map, [invalidators.of(map, reading.head), dependence]);
    }
    this.#registration = registration;
    this.#isStale = false;
    const added = await Promise.allSettled(
      Array.from(registration.parts.values(), ([invalidator, dependence]) =>
        invalidator.add(dependence),
      ),
    );
    for (const outcome of added) if (outcome.status === 'rejected') throw outcome.reason;
    this.#controller.signal.throwIfAborted();
  }

  #firstChange(map: string, { head, time }: Commit, readings: ViewRun['readings']): FirstChange {
    const { invalidators } = this.#services;
    const positions = this.maps.map((each, at) =>
      each === map ? head : (invalidators.positionBy(each, time) ?? readings[at]?.head),
    );
    return { map, time, positions };
  }

  #unregister(registration: Registration | undefined): void {
    for (const [invalidator, dependence] of registration?.parts.values() ?? [])
      invalidator.delete(dependence);
  }

  #retryIn(ms: number): void {
    clearTimeout(this.#retryTimer);
    this.#retryTimer = setTimeout(() => this.#invalidate(), ms);
  }
}
