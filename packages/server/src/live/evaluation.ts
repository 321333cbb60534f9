import type { SojournError } from '@sojourn/serializer';
import type { LogLine } from '@sojourn/serializer/protocol';
import type { Write } from '../model/entry.js';
import { type Match, Side } from '../model/entry-jobs.js';
import type { Visibility } from '../rules/visibility.js';
import { Escalation, type Isolation } from '../runner/escalation.js';
import type { Unit } from '../runner/job.js';
import type { Quota } from '../sandbox/quota.js';
import type { ChangeFilter } from './change-filter.js';
import type { ChangePage } from './log-reader.js';

/** Past either, an evaluation stops short, so that it holds up the others no longer. */
const BUDGET_MS = 30;
const BUDGET_BYTES = 2 * 1024 * 1024;

/** One filter on some changes of a page. */
export class Evaluation implements Unit {
  readonly filter: ChangeFilter;
  readonly quota: Quota;
  readonly escalation: Escalation;
  /** Indexes into the page, rising. */
  changes: readonly number[];
  /** Under a read rule: for each of `changes`, the `Side`s that it may see. */
  sides: readonly number[] | undefined;
  readonly matches: Match[] = [];
  readonly logs: LogLine[] = [];
  /** How many of `changes` were evaluated. */
  done = 0;
  ms = 0;
  bytes = 0;
  /** Of the change after those that are done. */
  error: SojournError | undefined;

  constructor(filter: ChangeFilter, quota: Quota, changes: number[], isolation?: Isolation) {
    this.filter = filter;
    this.quota = quota;
    this.changes = changes;
    this.escalation = new Escalation(quota, filter.obstacle);
    this.escalation.isolation = isolation;
  }

  get visibility(): Visibility | undefined {
    return this.filter.query.visibility;
  }

  /** Takes the `Side`s that the user may see of each change, or undefined if the rule was too slow. */
  restrict(sides: readonly number[] | undefined): void {
    if (sides === undefined) this.escalation.isolation = 'slow';
    else if (sides.includes(0)) this.changes = this.changes.filter((_, at) => sides[at] !== 0);
    this.sides = sides?.filter((seen) => seen !== 0);
  }

  /** The change at this place among its own, with a hidden value as a missing one. */
  writeAt(page: ChangePage, at: number): Write {
    const write = page.writes[this.changes[at] as number] as Write;
    const seen = this.sides?.[at] ?? Side.Both;
    if (seen === Side.Both) return write;
    return seen === Side.Before ? { ...write, after: undefined } : { ...write, before: undefined };
  }

  get isComplete(): boolean {
    return this.done === this.changes.length;
  }

  get nextChange(): number | undefined {
    return this.changes[this.done];
  }

  addMatch(match: Match): void {
    this.matches.push(match);
    this.bytes += (match.before?.length ?? 0) + (match.after?.length ?? 0);
  }

  get goesOn(): boolean {
    const hasEnded = this.isComplete || this.error !== undefined;
    return !hasEnded && this.ms < BUDGET_MS && this.bytes < BUDGET_BYTES;
  }
}
