// What the access rules say to the calls of a round: which entries they see, and which changes stand.
import { SojournError } from '@sojourn/serializer';
import { holdsCode } from '@sojourn/serializer/internal';
import { GiveUp, RUN_STEPS } from '../interpreter/budget.js';
import { startRun } from '../interpreter/run.js';
import type { BoundRule } from '../rules/bound-rule.js';
import { judge } from '../rules/verdicts.js';
import type { Visibility } from '../rules/visibility.js';
import { Ambient } from '../sandbox/guest/ambient.js';
import { type Subject, valuesOf } from '../sandbox/rule-arguments.js';
import type { Services } from '../services.js';
import type { Entry } from '../store/store.js';
import type { Call } from './call.js';
import type { Change } from './change.js';
import type { MapState } from './map-state.js';

const SILENT = new Ambient(null, 0, 0);
/** A call's verdicts share one budget in the interpreter, which grows with their number up to a point. */
const STEPS_A_VERDICT = 400;
const MAX_STEPS = 5 * RUN_STEPS;
const NO_KEYS: ReadonlySet<string> = new Set();

/** As much of a round as this needs. */
interface RoundState {
  readonly now: number;
  readonly isExclusive: boolean;
  read(map: MapState, key: string): Entry | undefined;
}

interface Question {
  /** With none, the answer is no. */
  readonly rule: BoundRule | undefined;
  readonly subject: Subject;
}

/** Asks its questions a list at a time, so that they can be answered at once or after a wait. */
type Inquiry<Result> = Generator<readonly Question[], Result, readonly boolean[]>;

/** The changes to stage, or why none may be. */
export type Permitted = readonly Change[] | SojournError;

function readQuestion({ rule }: Visibility, key: string, { value }: Entry): Question {
  return { rule, subject: { key, value } };
}

/** By the identity of the bytes. */
function isSame(a: Subject, b: Subject): boolean {
  const [ours, theirs] = [valuesOf(a), valuesOf(b)];
  const expiryOf = (subject: Subject): number => ('now' in subject ? subject.expiresAt : 0);
  return ours.every((value, at) => value === theirs[at]) && expiryOf(a) === expiryOf(b);
}

function expiresSooner(before: Entry, { expiresAt }: Entry): boolean {
  return expiresAt !== 0 && (before.expiresAt === 0 || expiresAt < before.expiresAt);
}

function refusal({ map, key }: Change, what: string): SojournError {
  const entry = `the key ${JSON.stringify(key)} of the map ${JSON.stringify(map.name)}`;
  return new SojournError('FORBIDDEN', `This user may not ${what} ${entry}. Nothing was changed.`);
}

/** Each answer is undefined if it takes the matching `prepare` method to tell. */
export class Permissions {
  readonly #services: Services;
  readonly #round: RoundState;
  readonly #prepared = new Map<BoundRule, Map<string, [Subject, boolean][]>>();

  constructor(services: Services, round: RoundState) {
    this.#services = services;
    this.#round = round;
  }

  /** Of a call's own keys, those with entries that it may not read. */
  hiddenKeys(call: Call): ReadonlySet<string> | undefined {
    return this.#atOnce(this.#findHidden(call, call.map, call.keys ?? []));
  }

  /** Only during a run. */
  isVisible(visibility: Visibility, key: string, entry: Entry): boolean | undefined {
    try {
      return this.#answer(readQuestion(visibility, key, entry));
    } catch (thrown) {
      if (thrown instanceof GiveUp && thrown.reason === 'budget') throw thrown;
      return undefined;
    }
  }

  /** For keys that are loaded. */
  prepareHiddenKeys(
    call: Call,
    map: MapState,
    keys: Iterable<string>,
  ): Promise<ReadonlySet<string> | undefined> {
    return this.#afterWaiting(call, this.#findHidden(call, map, keys), true);
  }

  permit(call: Call, changes: readonly Change[]): Permitted | undefined {
    return this.#atOnce(this.#judgeChanges(call, changes));
  }

  /** With `remembers`, the verdicts are cached for a later `permit`. */
  preparePermit(
    call: Call,
    changes: readonly Change[],
    remembers: boolean,
  ): Promise<Permitted | undefined> {
    return this.#afterWaiting(call, this.#judgeChanges(call, changes), remembers);
  }

  *#findHidden(call: Call, map: MapState, keys: Iterable<string>): Inquiry<ReadonlySet<string>> {
    const visibility = call.policyOf(map)?.visibility;
    if (visibility === undefined) return NO_KEYS;
    const questions: Question[] = [];
    for (const key of keys) {
      const entry = this.#round.read(map, key);
      if (entry !== undefined) questions.push(readQuestion(visibility, key, entry));
    }
    const verdicts = yield questions;
    if (!verdicts.includes(false)) return NO_KEYS;
    return new Set(questions.flatMap(({ subject }, at) => (verdicts[at] ? [] : subject.key)));
  }

  *#judgeChanges(call: Call, all: readonly Change[]): Inquiry<Permitted> {
    const { now } = this.#round;
    const changes = all.some(({ after }) => !after) ? yield* this.#withoutHidden(call, all) : all;
    const questions: Question[] = [];
    const askedOf: Change[] = [];
    const ask = (change: Change, before: Entry | undefined, after: Entry | undefined): void => {
      const subject = {
        key: change.key,
        before: before?.value ?? null,
        after: after?.value ?? null,
        expiresAt: after?.expiresAt ?? 0,
        now,
      };
      questions.push({ rule: call.policyOf(change.map)?.write, subject });
      askedOf.push(change);
    };
    for (const change of changes) {
      const [before, { after }] = [this.#round.read(change.map, change.key), change];
      if (before === undefined && after === undefined) continue;
      const addsCode =
        after &&
        holdsCode(after.value) &&
        !(before && Buffer.compare(before.value, after.value) === 0);
      if (addsCode) return refusal(change, 'store a closure under');
      ask(change, before, after);
      // Otherwise an expiry would be a way to delete what the rule lets nobody delete.
      if (before && after && expiresSooner(before, after)) ask(change, before, undefined);
    }
    const refused = (yield questions).indexOf(false);
    if (refused === -1) return yield* this.#sparingHidden(call, changes);
    const change = askedOf[refused] as Change;
    const verb = askedOf[refused - 1] === change ? 'bring forward the expiry of' : 'write';
    return refusal(change, change.after ? verb : 'delete');
  }

  /** A call that creates an entry only if there is none must not replace one that it cannot see. */
  *#sparingHidden(call: Call, changes: readonly Change[]): Inquiry<Permitted> {
    const { request, map } = call;
    const [change] = changes;
    const mayCreate =
      request.kind === 'setIfAbsent' || (request.kind === 'updateKey' && request.initial !== null);
    if (!mayCreate || change === undefined) return changes;
    if ((yield* this.#findHidden(call, map, [change.key])).size === 0) return changes;
    return request.kind === 'setIfAbsent' ? [] : refusal(change, 'write');
  }

  /** To the user such an entry is not there, so deleting it does nothing. */
  *#withoutHidden(call: Call, changes: readonly Change[]): Inquiry<readonly Change[]> {
    let kept = changes;
    for (const map of call.maps) {
      const isDeletion = (change: Change): boolean => change.map === map && !change.after;
      const keys = changes.filter(isDeletion).map(({ key }) => key);
      const hidden = yield* this.#findHidden(call, map, keys);
      if (hidden.size > 0)
        kept = kept.filter((change) => !(isDeletion(change) && hidden.has(change.key)));
    }
    return kept;
  }

  /** Only during a run. */
  #answer({ rule, subject }: Question): boolean {
    if (rule === undefined) return false;
    const known = this.#prepared.get(rule)?.get(subject.key);
    return known?.find(([other]) => isSame(subject, other))?.[1] ?? rule.allows(subject);
  }

  #atOnce<Result>(inquiry: Inquiry<Result>): Result | undefined {
    let step = inquiry.next();
    while (!step.done) {
      const questions = step.value;
      const steps = Math.min(MAX_STEPS, RUN_STEPS + STEPS_A_VERDICT * questions.length);
      startRun(this.#services.limits, SILENT, steps);
      let verdicts: boolean[];
      try {
        verdicts = questions.map((question) => this.#answer(question));
      } catch {
        return undefined;
      }
      step = inquiry.next(verdicts);
    }
    return step.value;
  }

  /** Undefined if a rule is too slow for the other calls of the round to wait. */
  async #afterWaiting<Result>(
    { caller }: Call,
    inquiry: Inquiry<Result>,
    remembers: boolean,
  ): Promise<Result | undefined> {
    const asker = { quota: caller.quota, mayWait: this.#round.isExclusive };
    let step = inquiry.next();
    while (!step.done) {
      const questions = step.value;
      const verdicts = questions.map(() => false);
      for (const rule of new Set(questions.map((question) => question.rule))) {
        if (rule === undefined) continue;
        const places = [...questions.keys()].filter((at) => questions[at]?.rule === rule);
        const subjects = places.map((at) => (questions[at] as Question).subject);
        const found = await judge(this.#services, rule, subjects, asker);
        for (const [nth, verdict] of found.entries()) {
          if (verdict === undefined) return undefined;
          verdicts[places[nth] as number] = verdict;
          if (remembers) this.#remember(rule, subjects[nth] as Subject, verdict);
        }
      }
      step = inquiry.next(verdicts);
    }
    return step.value;
  }

  #remember(rule: BoundRule, subject: Subject, verdict: boolean): void {
    const byKey = this.#prepared.get(rule) ?? new Map<string, [Subject, boolean][]>();
    this.#prepared.set(rule, byKey);
    const known = byKey.get(subject.key) ?? [];
    byKey.set(subject.key, known);
    if (!known.some(([other]) => isSame(subject, other))) known.push([subject, verdict]);
  }
}
