import { compareKeys } from '@sojourn/serializer/protocol';

/** In the order of the keys' UTF-8 bytes. */
export interface Range {
  readonly gte?: string | undefined;
  readonly lt?: string | undefined;
  readonly reverse?: boolean | undefined;
}

/** The first key after all that start with `prefix`, if there is one. */
export function pastPrefix(prefix: string): string | undefined {
  const characters = [...prefix];
  while (characters.at(-1) === '\u{10ffff}') characters.pop();
  const last = characters.pop()?.codePointAt(0);
  if (last === undefined) return undefined;
  return characters.join('') + String.fromCodePoint(last === 0xd7ff ? 0xe000 : last + 1);
}

export function withPrefix(range: Range, prefix: string): Range {
  return narrow(range, prefix || undefined, pastPrefix(prefix));
}

export function narrow(range: Range, from: string | undefined, to: string | undefined): Range {
  const sorted = (...keys: (string | undefined)[]): string[] =>
    keys.filter((key) => key !== undefined).sort(compareKeys);
  const gte = sorted(range.gte, from).at(-1);
  const [lt] = sorted(range.lt, to);
  return { gte, lt: lt === undefined ? lt : sorted(gte, lt).at(-1), reverse: range.reverse };
}

/** What is left of a range after `key`, in the range's direction. */
export function rangeAfter(range: Range, key: string): Range {
  return range.reverse ? narrow(range, undefined, key) : narrow(range, `${key}\0`, undefined);
}

/** The same, with `key` itself. */
export function rangeFrom(range: Range, key: string): Range {
  return range.reverse ? narrow(range, undefined, `${key}\0`) : narrow(range, key, undefined);
}

export function inRange({ gte, lt }: Range, key: string): boolean {
  if (gte !== undefined && compareKeys(key, gte) < 0) return false;
  return lt === undefined || compareKeys(key, lt) < 0;
}

export function isWhole({ gte, lt }: Range): boolean {
  return gte === undefined && lt === undefined;
}
