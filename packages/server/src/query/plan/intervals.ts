// The encoded values for which a comparison can be true, or can throw. Too many is no harm.
import type { Comparison, Relation } from '../../analysis/comparisons.js';
import { spend } from '../../interpreter/budget.js';
import { comparable, isObject } from '../../interpreter/values.js';
import { type Encoded, encodeIndexed, encodeText, Kind, PAST } from '../../model/index-key.js';

export interface Interval {
  readonly gte: string;
  readonly lt: string;
  /** If it holds just this value. */
  readonly point?: Encoded | undefined;
  /** The test may throw here, so the tests after it say nothing of these entries. */
  readonly throws?: boolean | undefined;
}

/** From the first kind to the last, both included. */
export function ofKinds(first: string, last = first): Interval {
  return { gte: first, lt: String.fromCharCode(last.charCodeAt(0) + 1) };
}

export const EVERYTHING = ofKinds(Kind.Undefined, Kind.Other);
export const PRESENT = ofKinds(Kind.False, Kind.Other);

export function throwing(interval: Interval): Interval {
  return { gte: interval.gte, lt: interval.lt, throws: true };
}

export function pointAt(value: unknown): Interval {
  // No part of an entry is a captured object, though both can be one built-in function.
  const point = encodeIndexed(isObject(value) ? {} : comparable(value));
  return { gte: point.text, lt: point.text + PAST, point };
}

export function intersect(firsts: readonly Interval[], seconds: readonly Interval[]): Interval[] {
  spend(firsts.length * seconds.length);
  return firsts.flatMap((a) =>
    seconds.flatMap((b) => {
      const [gte, lt] = [(a.gte > b.gte ? a : b).gte, (a.lt < b.lt ? a : b).lt];
      const throws = a.throws || b.throws;
      return gte < lt ? { gte, lt, point: throws ? undefined : (a.point ?? b.point), throws } : [];
    }),
  );
}

function beside(bound: unknown, relation: Relation): Interval {
  const { text } = encodeIndexed(comparable(bound));
  const all = ofKinds(text.charAt(0));
  const edge = relation === '>' || relation === '<=' ? text + PAST : text;
  return relation.startsWith('>') ? { gte: edge, lt: all.lt } : { gte: all.gte, lt: edge };
}

function holdsFor(left: number, relation: Relation, right: number): boolean {
  if (left === right) return relation.endsWith('=');
  return relation.startsWith('<') ? left < right : left > right;
}

/** JavaScript compares two strings as texts, and anything else as numbers, whatever they are. */
function ofRelation(relation: Relation, value: unknown): Interval[] | undefined {
  if (isObject(value) && !(value instanceof Date)) return undefined;
  const isText = typeof value === 'string';
  const number = Number(comparable(value));
  const intervals = [
    isText ? beside(value, relation) : ofKinds(Kind.String),
    ofKinds(Kind.Array, Kind.Other),
  ];
  if (Number.isNaN(number)) return isText ? [ofKinds(Kind.BigInt), ...intervals] : [];
  // A bigint may have been rounded on its way to a number.
  const inclusive = `${relation.charAt(0)}=` as Relation;
  const numbers = beside(number, typeof value === 'bigint' ? inclusive : relation);
  const dates = {
    gte: Kind.Date + numbers.gte.slice(1),
    lt: numbers.lt.length > 1 ? Kind.Date + numbers.lt.slice(1) : Kind.String,
  };
  const whole = Number.isFinite(number) && !isText ? BigInt(Math.trunc(number)) : undefined;
  const bigints =
    typeof value === 'bigint'
      ? beside(value, relation)
      : whole === undefined
        ? ofKinds(Kind.BigInt)
        : beside(whole, inclusive);
  const small = [null, false, true].filter((each) => holdsFor(Number(each), relation, number));
  return [...small.map(pointAt), numbers, bigints, dates, ...intervals];
}

/** Of the subject's value. Undefined if the comparison does not bound it. */
export function intervalsOf(comparison: Comparison): Interval[] | undefined {
  switch (comparison.kind) {
    case 'among':
      return [
        ...new Map(comparison.values.map(pointAt).map((point) => [point.gte, point])).values(),
      ];
    case 'truthy':
      return [ofKinds(Kind.True, Kind.Other)];
    case 'relation':
      return ofRelation(comparison.relation, comparison.value);
    case 'startsWith': {
      const start = encodeText(comparable(comparison.value));
      const others = [
        ofKinds(comparison.optional ? Kind.False : Kind.Undefined, Kind.Date),
        ofKinds(Kind.Array, Kind.Other),
      ];
      return [{ gte: start, lt: start + PAST }, ...others.map(throwing)];
    }
    case 'has':
    case 'includes':
      return undefined;
  }
}

/** Of the index keys of a multi index. What is no array is irregular there, unless it is missing. */
export function itemIntervalsOf(comparison: Comparison): Interval[] | undefined {
  if (comparison.kind !== 'includes') return undefined;
  const { value, optional } = comparison;
  return [pointAt(value), ...(optional ? [] : [throwing(ofKinds(Kind.Undefined))])];
}
