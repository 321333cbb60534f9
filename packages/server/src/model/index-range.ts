// The options of a read by index, and the index keys that they cover.
import { SojournError } from '@sojourn/serializer/runtime';
import {
  ARRAY_END,
  ARRAY_START,
  END,
  type Encoded,
  encodeIndexed,
  isHidden,
  join,
  Kind,
  MAX_INDEX_KEY_LENGTH,
  Mark,
  seal,
} from './index-key.js';

/** As it was asked for. What it covers depends on whether the index is compound. */
export interface IndexRange {
  readonly name: string;
  readonly equals: Encoded | undefined;
  readonly gte: Encoded | undefined;
  readonly lt: Encoded | undefined;
  /** The encoded items of each bound that is an array. */
  readonly items: readonly (readonly string[])[];
}

/** A part of the indexed value that a bound is compared with. */
export interface BoundedPart {
  /** The rows that have a value of the bound's kind there. */
  readonly own: IndexKeyRange;
  /** The rows that have any value there but `null`, which stands in for every kind. */
  readonly any: IndexKeyRange;
  readonly kind: string;
}

/** The index keys that a read by index covers. */
export interface SelectedRange {
  readonly indexKeys: IndexKeyRange;
  /** If `indexKeys` has a row, the first of these is met. */
  readonly parts: readonly BoundedPart[];
}

export interface IndexKeyRange {
  readonly gte: string;
  readonly lt: string;
}

const MAX_CHECKED_PARTS = 8;
/** After every value that has an order. */
const PAST_VALUES = `${Kind.Other}\x0e`;

/** In their order, each with what its index keys start with. */
const KINDS = [
  [Kind.Null, 'null'],
  [Kind.False, 'a boolean'],
  [Kind.Number, 'a number'],
  [Kind.BigInt, 'a bigint'],
  [Kind.Date, 'a date'],
  [Kind.String, 'a string'],
  [Kind.Array, 'an array'],
  [Kind.Other, 'bytes'],
] as const;

/** The kind of the value that `text` starts with, and the index keys of all such values. */
export function kindOf(text: string): IndexKeyRange & { name: string } {
  const at = KINDS.findLastIndex(([start]) => start <= text);
  const [gte, name] = KINDS[at] ?? KINDS[0];
  return { name, gte, lt: KINDS[at + 1]?.[0] ?? PAST_VALUES };
}

function encodeBound(option: string, value: unknown): Encoded | undefined {
  if (value === undefined) return undefined;
  const encoded = encodeIndexed(value);
  if (encoded.mark !== Mark.Hidden) return encoded;
  throw new SojournError(
    'INVALID_ARGUMENT',
    `The option ${option} is or holds a value that no index has. An indexed value is null, a ` +
      'boolean, a number but NaN, a bigint, a valid date, a string, bytes, or an array of those.',
  );
}

export function readIndexRange(
  name: string,
  equals: unknown,
  gte: unknown,
  lt: unknown,
): IndexRange {
  return {
    name,
    equals: encodeBound('equals', equals),
    gte: encodeBound('gte', gte),
    lt: encodeBound('lt', lt),
    items: [gte, lt]
      .filter(Array.isArray)
      .map((bound) => bound.map((item) => encodeIndexed(item, 1).text)),
  };
}

function isArray(bound: Encoded | undefined): boolean {
  return bound?.text.startsWith(Kind.Array) ?? false;
}

/** A row has a zero byte after its index key, so it lies within this too. */
export function exactly(indexKey: string): IndexKeyRange {
  return { gte: indexKey, lt: `${indexKey}\x01` };
}

export function isOneIndexKey({ gte, lt }: IndexKeyRange): boolean {
  return lt === `${gte}\x01`;
}

function partAt(prefix: string, bound: string): BoundedPart {
  const { name, gte, lt } = kindOf(bound);
  return {
    kind: name,
    own: { gte: prefix + gte, lt: prefix + lt },
    any: { gte: prefix + Kind.False, lt: prefix + PAST_VALUES },
  };
}

/** What `equals` leaves to be bounded, or the one index key that it stands for. */
function prefixOf(
  { name, equals, gte, lt }: IndexRange,
  isCompound: boolean,
): string | IndexKeyRange {
  if (equals === undefined) return '';
  const isBounded = gte !== undefined || lt !== undefined;
  if (!isArray(equals) && !isCompound) {
    if (!isBounded) return exactly(seal(equals));
    const message = `The index ${JSON.stringify(name)} is not compound, so equals leaves no part for gte or lt to bound. Pass one or the other.`;
    throw new SojournError('INVALID_ARGUMENT', message);
  }
  const whole = isArray(equals) ? equals : join(join(ARRAY_START, equals), ARRAY_END);
  const isCut = !isBounded && !isCompound && whole.text.length > MAX_INDEX_KEY_LENGTH;
  return isCut ? exactly(seal(whole)) : whole.text.slice(0, -1);
}

/** A bound selects only values of its own kind: `lt` with a text must not take in every date. */
export function select(range: IndexRange, isCompound: boolean): SelectedRange {
  const prefix = prefixOf(range, isCompound);
  if (typeof prefix !== 'string') return { indexKeys: prefix, parts: [] };
  // With no `equals`, a bound of a compound index is its first part, or an array of leading parts.
  const hasParts = prefix === '' && isCompound;
  const start = hasParts ? Kind.Array : prefix;
  const [gte, lt] = [range.gte, range.lt].map((bound) =>
    hasParts && isArray(bound) ? bound?.text.slice(1) : bound?.text,
  );
  const [part, other = part] = [gte, lt].flatMap((text) =>
    text === undefined || text === END ? [] : partAt(start, text),
  );
  if (part?.kind !== other?.kind) {
    const message = `The option gte is ${part?.kind} and lt is ${other?.kind}, so no value lies between them. Give two of one kind.`;
    throw new SojournError('INVALID_ARGUMENT', message);
  }
  const indexKeys = {
    gte: gte === undefined ? (part?.own.gte ?? (prefix || Kind.Null)) : start + gte,
    lt: lt === undefined ? (part?.own.lt ?? prefix + PAST_VALUES) : start + lt,
  };
  if (Math.max(indexKeys.gte.length, indexKeys.lt.length) > MAX_INDEX_KEY_LENGTH) {
    throw new SojournError(
      'TOO_LARGE',
      `An index orders only the first ${MAX_INDEX_KEY_LENGTH} bytes of a value, and this bound is longer. Use a filter.`,
    );
  }
  const laterParts = (hasParts ? range.items : []).flatMap((items) =>
    items.flatMap((item, at) =>
      at === 0 || at >= MAX_CHECKED_PARTS || item === Kind.Null
        ? []
        : partAt(start + items.slice(0, at).join(''), item),
    ),
  );
  return { indexKeys, parts: part ? [part, ...laterParts] : [] };
}

/** Whether a read that names the index sees the index key. */
export function covers({ gte, lt }: IndexKeyRange, indexKey: string): boolean {
  return indexKey >= gte && indexKey < lt && !isHidden(indexKey);
}
