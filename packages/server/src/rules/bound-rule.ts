import { SojournError } from '@sojourn/serializer';
import { ANALYSIS_STEPS } from '../analysis/filters.js';
import { newSeed } from '../base/seed.js';
import { GiveUp, giveUp, isCertainTypeError, spend, withOwnBudget } from '../interpreter/budget.js';
import type { Lambda } from '../interpreter/evaluate/functions.js';
import { limits } from '../interpreter/run.js';
import { decode, decodeToRead, StoredValue } from '../interpreter/stored-value.js';
import { Callable, checkData, mutations, primitive, Thrown } from '../interpreter/values.js';
import { bind } from '../interpreter/visitors.js';
import type { VerdictOutcome, VerdictsJob } from '../model/entry-jobs.js';
import { limitError, type Stop } from '../model/failures.js';
import { argumentsOfRule, type Subject, valuesOf } from '../model/rule-arguments.js';
import type { Visitor } from '../model/visitor.js';
import type { EntryFunction } from '../runner/entry-function.js';
import { Ambient, nested, SILENT } from '../semantics/ambient.js';
import { describeThrown, reasonOfRule } from '../semantics/format.js';
import type { Claims } from './claims.js';
import type { Occasion, Rule } from './rule.js';

const NULLISH = 'TypeError: it read a property of null or undefined';

/** The `refuse` of one run. */
class Refuse extends Callable {
  reason: string | undefined;

  call([reason]: readonly unknown[]): false {
    spend(50);
    this.reason ??= reasonOfRule(primitive(reason));
    return false;
  }
}

/** A rule for one user and one map. With several states of the user, it allows what it would in each. */
export class BoundRule implements EntryFunction<Subject, boolean> {
  readonly identity = this;
  readonly valuesOf = valuesOf;
  readonly rule: Rule;
  readonly states: readonly [Claims, ...Claims[]];
  readonly map: string;
  /** What the rule gave to `refuse`, for the writes that it has refused so. */
  readonly reasons = new WeakMap<Subject, string>();
  #bound: { readonly visit: Lambda; readonly users: readonly unknown[] } | undefined;

  constructor(rule: Rule, states: BoundRule['states'], map: string) {
    this.rule = rule;
    this.states = states;
    this.map = map;
  }

  /** For one rule, bound to states of one user. */
  static common(first: BoundRule, others: readonly BoundRule[]): BoundRule {
    const states = others.flatMap((other) => other.states);
    return states.length === 0
      ? first
      : new BoundRule(first.rule, [...first.states, ...states], first.map);
  }

  get sub(): string {
    return this.states[0].sub;
  }

  inPlace(subject: Subject): boolean | undefined {
    const { runner, isInterpretable } = this.rule;
    const verdict = isInterpretable
      ? runner.interpret(SILENT, () => this.allows(subject))
      : undefined;
    return verdict instanceof GiveUp ? undefined : verdict;
  }

  guestJob(subjects: readonly Subject[]): VerdictsJob<Visitor> {
    const { rule, states, map } = this;
    const users = states.map(({ encoded }) => encoded);
    return { kind: 'verdicts', rule: rule.visitor, users, map, seed: newSeed(), subjects };
  }

  fromGuest(subject: Subject, reply: unknown): boolean {
    const { allows, reason, failure, logs } = reply as VerdictOutcome;
    if (reason !== null) this.reasons.set(subject, reason);
    this.rule.noteRun();
    if (logs !== null) this.rule.print(logs, this.#occasionOf(subject));
    if (failure !== null) this.rule.noteFailure(failure, this.#occasionOf(subject));
    return allows;
  }

  failed(subject: Subject, cause: SojournError | Stop): boolean {
    const { rule } = this;
    const error =
      cause instanceof SojournError ? cause : limitError(cause, rule.runner.limits, 'callMs', []);
    // A lost process is no verdict of the rule's, and must not pass for a missing entry.
    if (cause === 'lost') throw error;
    rule.noteFailure(error.message, this.#occasionOf(subject));
    return false;
  }

  /** Only during a run, on whose budget it draws. It answers as the sandbox would, or gives up. */
  allows(subject: Subject): boolean {
    const { rule } = this;
    if (!rule.isInterpretable) giveUp('operation');
    const mutationsBefore = mutations.count;
    const own = new Ambient('now' in subject ? subject.now : null, newSeed(), limits.consoleBytes);
    try {
      const refuse = new Refuse();
      const verdict = nested(own, () => this.#run(subject, refuse));
      if (refuse.reason !== undefined) this.reasons.set(subject, refuse.reason);
      rule.noteRun();
      const lines = own.takeLines();
      if (lines !== null) rule.print(lines, this.#occasionOf(subject));
      return verdict && refuse.reason === undefined;
    } finally {
      // It may have changed its captures or the claims.
      if (mutations.count !== mutationsBefore) this.#bound = undefined;
    }
  }

  #occasionOf({ key }: Subject): Occasion {
    return { map: this.map, key, user: this.sub };
  }

  #run(subject: Subject, refuse: Refuse): boolean {
    const { rule } = this;
    // Long facts are decoded once, and would use up the budget of the run that happens to be first.
    this.#bound ??= {
      visit: bind(rule.visitor),
      users: this.states.map(({ encoded }) => withOwnBudget(ANALYSIS_STEPS, () => decode(encoded))),
    };
    const { visit, users } = this.#bound;
    try {
      for (const user of users)
        if (visit.call(argumentsOfRule(subject, user, this.map, this.#decode, refuse)) !== true)
          return false;
      return true;
    } catch (thrown) {
      if (thrown instanceof Thrown) checkData(thrown.value);
      else if (rule.mayCatch || !isCertainTypeError(thrown)) throw thrown;
      const reason = thrown instanceof Thrown ? describeThrown(thrown.value) : NULLISH;
      rule.noteFailure(reason, this.#occasionOf(subject));
      return false;
    }
  }

  /** A user's bytes are checked whole, or they could store what nobody can read. */
  readonly #decode = (bytes: Uint8Array, isStored: boolean): unknown =>
    isStored
      ? decodeToRead(bytes, this.rule.fields)
      : new StoredValue(bytes, this.rule.fields).value;
}
