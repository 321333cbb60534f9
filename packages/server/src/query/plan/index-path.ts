// Which rows of one index hold every entry that can pass, or throw in, one branch of a filter.
import { comparisonsOf } from '../../analysis/comparisons.js';
import type { Branch } from '../../analysis/conditions.js';
import { coreOf, isOperation, type Term } from '../../analysis/terms.js';
import type { Index } from '../../indexes/catalog.js';
import { spend } from '../../interpreter/budget.js';
import {
  ARRAY_END,
  ARRAY_START,
  type Encoded,
  IRREGULAR,
  join,
  Kind,
  Mark,
  PAST,
  seal,
} from '../../model/index-key.js';
import { exactly, type IndexKeyRange } from '../../model/index-range.js';
import {
  EVERYTHING,
  type Interval,
  intersect,
  intervalsOf,
  itemIntervalsOf,
  ofKinds,
  PRESENT,
  throwing,
} from './intervals.js';
import { Guarantees, looseTextOf, Safety } from './safety.js';

const MAX_POINTS = 4096;
const NO_START: Encoded = { text: '', mark: Mark.Plain };

/** As much of an index as the planner needs. */
export interface IndexShape {
  readonly multi: boolean;
  readonly isCompound: boolean;
  /** The loose text of each part. */
  readonly parts: readonly string[];
  readonly guarantees: Guarantees;
}

const shapes = new WeakMap<Term, IndexShape>();

/** Only during a run, as is all of this file. */
export function shapeOfTerm(term: Term, multi: boolean): IndexShape {
  const core = coreOf(term);
  const isCompound = !multi && isOperation(core, '[]');
  const parts = (isCompound ? core.operands : [core]).map(looseTextOf);
  return { multi, isCompound, parts, guarantees: new Guarantees(term) };
}

export function shapeOf(index: Index): IndexShape | undefined {
  const term = index.isUsable && index.record.state === 'ready' ? index.function.term : undefined;
  if (term === undefined) return undefined;
  const shape = shapes.get(term) ?? shapeOfTerm(term, index.multi);
  shapes.set(term, shape);
  return shape;
}

/** Whether a test of the branch is about the index's first part. If none is, it has no path. */
export function isMentioned({ parts: [first] }: IndexShape, branch: Branch): boolean {
  return branch.some((test) =>
    comparisonsOf(test).some(({ subject }) => looseTextOf(subject) === first),
  );
}

interface MatchedTest {
  readonly isSafe: boolean;
  /** The part that it bounds, or -1. */
  readonly part: number;
  readonly intervals: Interval[];
}

/** A branch against an index: what each test says of each part, and whether it is safe. */
export class IndexMatch {
  readonly shape: IndexShape;
  /** As it is after the last test. */
  readonly safety: Safety;
  readonly #tests: MatchedTest[] = [];

  constructor(shape: IndexShape, branch: Branch) {
    this.shape = shape;
    const safety = new Safety(shape.guarantees);
    this.safety = safety;
    for (const test of branch) {
      let [part, intervals]: [number, Interval[]] = [-1, []];
      for (const comparison of comparisonsOf(test)) {
        const { subject } = comparison;
        const at = shape.parts.indexOf(looseTextOf(subject));
        const own =
          at === -1 ? undefined : (shape.multi ? itemIntervalsOf : intervalsOf)(comparison);
        if (own !== undefined && test.isOfRule) {
          [part, intervals] = [at, own.filter(({ throws }) => !throws)];
          break;
        }
        if (own === undefined || !safety.hasSafePreludes(test.term)) continue;
        const hasValue = safety.isPresent(subject);
        const missing = ofKinds(Kind.Undefined);
        // Where the index's `?.` found nothing, a plain `.` throws.
        const all = safety.isSafe(subject)
          ? own
          : [throwing(missing), ...intersect(own, [ofKinds(Kind.Null, Kind.Other)])];
        [part, intervals] = [
          at,
          hasValue && !shape.multi ? intersect(all, [PRESENT]) : hasValue ? own.slice(0, 1) : all,
        ];
        break;
      }
      spend(10 * intervals.length);
      this.#tests.push({ isSafe: test.isOfRule || safety.isSafe(test.term), part, intervals });
      safety.pass(test);
    }
  }

  /** Undefined if no test bounds the part. */
  intervalsOf(part: number): Interval[] | undefined {
    let found: Interval[] | undefined;
    for (const test of this.#usableUpTo(part)) {
      if (test.part !== part || (found !== undefined && this.shape.multi)) continue;
      found = found ? intersect(found, test.intervals) : test.intervals;
    }
    return found;
  }

  /** Whether no entry can throw outside the `throws` intervals of the parts up to this one. */
  isQuietUpTo(part: number): boolean {
    const usable = this.#usableUpTo(part);
    return this.#tests.every((test) => test.isSafe || usable.has(test));
  }

  /** A test counts only if each before it is safe, or has its errors covered under an earlier part. */
  #usableUpTo(last: number): Set<MatchedTest> {
    const usable = new Set<MatchedTest>();
    for (let part = 0; part <= last; part++) {
      spend(this.#tests.length);
      for (const test of this.#tests) {
        const isCovered = usable.has(test);
        if (test.part === part) usable.add(test);
        if (!test.isSafe && !isCovered) break;
      }
    }
    return usable;
  }
}

export interface IndexPath {
  /** The irregular entries are among them. */
  readonly ranges: IndexKeyRange[];
  /** How many leading parts it fixes, and a half for bounding the next. */
  readonly depth: number;
}

function under({ text }: Encoded, { gte, lt }: Interval): IndexKeyRange {
  return { gte: text + gte, lt: text + lt };
}

/** Follows the points of the first `count` parts. What else those parts admit is in `ranges`. */
function descend(
  match: IndexMatch,
  count: number,
): IndexPath & { starts: Encoded[]; isWhole: boolean } {
  const ranges = [exactly(IRREGULAR)];
  let starts = [match.shape.isCompound ? ARRAY_START : NO_START];
  let depth = 0;
  for (let part = 0; part < count; part++) {
    const intervals = match.intervalsOf(part);
    if (intervals === undefined || intervals.length * starts.length > MAX_POINTS)
      return { ranges, depth, starts, isWhole: false };
    spend(10 * intervals.length * starts.length);
    const isFixed = intervals.every(({ point, throws }) => point || throws);
    const points = intervals.flatMap(({ point }) => (isFixed && point) || []);
    for (const start of starts)
      for (const interval of intervals)
        if (!isFixed || !interval.point) ranges.push(under(start, interval));
    starts = starts.flatMap((start) => points.map((point) => join(start, point)));
    depth += isFixed ? 1 : 0.5;
    if (!isFixed) return { ranges, depth, starts, isWhole: false };
  }
  return { ranges, depth, starts, isWhole: true };
}

/** Undefined if the branch does not bound the index's first part. */
export function pathOf(match: IndexMatch): IndexPath | undefined {
  const { parts, isCompound } = match.shape;
  const { ranges, depth, starts, isWhole } = descend(match, parts.length);
  for (const start of starts) {
    const whole = isCompound ? join(start, ARRAY_END) : start;
    ranges.push(isWhole ? exactly(seal(whole)) : { gte: start.text, lt: start.text + PAST });
  }
  return depth === 0 ? undefined : { ranges, depth };
}

export interface OrderedPath {
  /** The rows of the one kind of value that it can order, for each such kind. */
  readonly byKind: ReadonlyMap<string, IndexKeyRange>;
  /** If any of these has a row, a scan might throw, or find no consistent order. */
  readonly others: IndexKeyRange[];
}

/** For a sort by the index's last part, among values of one of `kinds`. */
export function orderedPathOf(
  match: IndexMatch,
  kinds: readonly string[],
): OrderedPath | undefined {
  const last = match.shape.parts.length - 1;
  const { ranges: others, starts, isWhole } = descend(match, last);
  const [start] = starts;
  if (!isWhole || start === undefined || starts.length > 1 || !match.isQuietUpTo(last))
    return undefined;
  const byKind = new Map<string, IndexKeyRange>();
  const intervals = match.intervalsOf(last) ?? [EVERYTHING];
  const kindCodes = Object.values(Kind).filter((kind) => kind !== Kind.Irregular);
  let odd: IndexKeyRange | undefined;
  for (const kind of kindCodes) {
    const own = intersect(intervals, [ofKinds(kind)]).sort((a, b) => (a.gte < b.gte ? -1 : 1));
    if (own.length === 0) continue;
    const hull = under(start, { gte: (own[0] as Interval).gte, lt: (own.at(-1) as Interval).lt });
    if (kinds.includes(kind) && !own.some(({ throws }) => throws)) byKind.set(kind, hull);
    else if (odd?.lt === hull.gte) others[others.length - 1] = odd = { gte: odd.gte, lt: hull.lt };
    else others[others.length] = odd = hull;
  }
  return { byKind, others };
}
