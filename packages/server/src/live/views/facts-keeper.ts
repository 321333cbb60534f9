// Keeps the facts of the signed-in users who are connected. A user's connections share one view,
// if the function cannot tell their tokens apart.
import { SojournError } from '@sojourn/serializer';
import { decodeValue, holdsCode } from '@sojourn/serializer/internal';
import { ABANDONED, tooLarge } from '../../base/errors.js';
import type { ViewRun } from '../../engine/view-runner.js';
import type { Write } from '../../model/entry.js';
import type { Claims } from '../../rules/claims.js';
import type { FactsDefinition, KeepFacts, KeptFacts } from '../../rules/facts.js';
import { LOG_INTERVAL_MS } from '../../rules/rule.js';
import type { Quota } from '../../sandbox/quota.js';
import { formatLine } from '../../semantics/format.js';
import type { Head } from '../../store/store.js';
import { KeptView, type ViewServices } from './kept-view.js';

interface UserFacts {
  readonly view: KeptView;
  readonly listeners: Set<() => void>;
  encoded: Uint8Array | undefined;
  result: KeptFacts['result'];
}

/** The source that an error shows is the rewritten one, which its author would not know. */
function withoutSource(message: string): string {
  return message.replace(/\n {2}in: .*/s, '');
}

class Hold implements KeptFacts {
  readonly maps: readonly string[];
  readonly #facts: UserFacts;
  #release: (() => void) | undefined;

  constructor(facts: UserFacts, release: () => void) {
    this.maps = facts.view.maps;
    this.#facts = facts;
    this.#release = release;
  }

  get result(): KeptFacts['result'] {
    return this.#facts.result;
  }

  get isCurrent(): boolean {
    return this.#release !== undefined && this.#facts.view.isCurrent;
  }

  sync(heads?: readonly Head[]): Promise<void> | undefined {
    return this.#facts.view.sync(heads);
  }

  settle(): Promise<void> | undefined {
    return this.isCurrent ? undefined : this.#wait();
  }

  mayChangeBy(map: string, writes: readonly Write[]): boolean {
    return this.#facts.view.mayChangeBy(map, writes);
  }

  release(): void {
    this.#release?.();
    this.#release = undefined;
  }

  /** A connection that has let go hears of no change, so it must not take its facts for current. */
  async #wait(): Promise<void> {
    await this.#facts.view.settle('at once');
    if (this.#release === undefined) throw ABANDONED;
  }
}

export class FactsKeeper {
  readonly #services: ViewServices;
  readonly #byUser = new Map<string, UserFacts>();
  #loggedAt = Number.NEGATIVE_INFINITY;

  constructor(services: ViewServices) {
    this.#services = services;
    services.monitor.gauge('facts', 'Users whose facts are kept.', () => this.#byUser.size);
  }

  /** `quota` is the user's, and pays for the runs. */
  keeperFor(quota: Quota): KeepFacts {
    return (definition, claims, onChange) => {
      const id = claims.digest(definition.claimUse);
      const facts = this.#byUser.get(id) ?? this.#start(definition, claims, quota);
      this.#byUser.set(id, facts);
      facts.listeners.add(onChange);
      return new Hold(facts, () => {
        facts.listeners.delete(onChange);
        if (facts.listeners.size > 0) return;
        this.#byUser.delete(id);
        facts.view.close();
      });
    };
  }

  #start({ maps, visitor }: FactsDefinition, claims: Claims, quota: Quota): UserFacts {
    const user = claims.withFacts(undefined).encoded;
    const call = { kind: 'applyTo', maps, argument: maps, visitor, user } as const;
    const onRun = (run: ViewRun): void => {
      const encoded = this.#check(run, claims.sub);
      const { encoded: earlier } = facts;
      if (earlier === encoded || (earlier && encoded && Buffer.compare(earlier, encoded) === 0))
        return;
      facts.encoded = encoded;
      facts.result = encoded && { value: decodeValue(encoded) };
      const { log } = this.#services.monitor;
      if (facts.result && log.isLevelEnabled('debug'))
        log.debug({ user: claims.sub, facts: formatLine([facts.result.value]) }, 'facts changed');
      for (const listener of facts.listeners) listener();
    };
    const terms = { call, quota, policies: undefined, showsEachState: true, onRun, onFailure() {} };
    const view = new KeptView(this.#services, terms);
    const facts: UserFacts = { view, listeners: new Set(), encoded: undefined, result: undefined };
    return facts;
  }

  /** Undefined if the run has failed. Neither its error nor its lines go to the user, since no rule hid entries from it. */
  #check({ result, logs }: ViewRun, user: string): Uint8Array | undefined {
    const { limits, monitor } = this.#services;
    for (const [, text] of logs ?? []) monitor.log.debug({ user, text }, 'facts.of printed');
    let reason: string;
    if (result instanceof SojournError) reason = withoutSource(result.message);
    else if (holdsCode(result)) reason = 'Its result holds a function. Return plain data.';
    else if (result.length <= limits.factsBytes) return new Uint8Array(result);
    else
      reason = tooLarge(
        'Its result',
        'factsBytes',
        limits,
        'Return only what the rules need.',
      ).message;
    monitor.factsFailures.inc();
    const now = performance.now();
    if (now - this.#loggedAt < LOG_INTERVAL_MS) return undefined;
    this.#loggedAt = now;
    monitor.log.warn({ user, reason }, 'facts.of failed, so this user is denied everything');
    return undefined;
  }
}
