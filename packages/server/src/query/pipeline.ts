import { createHash } from 'node:crypto';
import { compareKeys, type Stage, type WireRange } from '@sojourn/serializer/protocol';
import type { CheckedVisitor } from '../code/registry.js';
import type { Range } from '../store/store.js';

/** A query, less its terminal. */
export interface Pipeline {
  readonly map: string;
  readonly range: Range;
  readonly stages: readonly Stage<CheckedVisitor>[];
}

/** The first key after all that start with `prefix`, if there is one. */
function pastPrefix(prefix: string): string | undefined {
  const characters = [...prefix];
  while (characters.at(-1) === '\u{10ffff}') characters.pop();
  const last = characters.pop()?.codePointAt(0);
  if (last === undefined) return undefined;
  return characters.join('') + String.fromCodePoint(last === 0xd7ff ? 0xe000 : last + 1);
}

export function toRange([prefix, gte, lt, reverse]: WireRange): Range {
  const range = { gte: gte || undefined, lt: lt ?? undefined, reverse };
  return narrow(range, prefix || undefined, prefix === null ? undefined : pastPrefix(prefix));
}

function narrow(range: Range, from: string | undefined, to: string | undefined): Range {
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

export function inRange({ gte, lt }: Range, key: string): boolean {
  if (gte !== undefined && compareKeys(key, gte) < 0) return false;
  return lt === undefined || compareKeys(key, lt) < 0;
}

/** Whether a stage looks at each entry by itself. */
export function isPerEntry([kind]: Stage<unknown>): boolean {
  return kind === 'filter' || kind === 'map' || kind === 'flatMap';
}

function isVisitor(part: unknown): part is CheckedVisitor {
  return typeof part === 'object' && part !== null && 'codes' in part;
}

/** The visitors in stages, terminals and sinks, which are all nested arrays. */
export function visitorsIn(...parts: unknown[]): CheckedVisitor[] {
  return parts.flat(Infinity).filter(isVisitor);
}

/** The same for the same code, captures and range. */
export function fingerprint(...parts: unknown[]): string {
  const text = JSON.stringify(
    parts,
    function (this: Record<string, unknown>, name, converted: unknown) {
      const part = this[name];
      if (part instanceof Uint8Array) return createHash('sha256').update(part).digest('base64');
      return isVisitor(part)
        ? [part.wire[0], part.codes.map(({ id, names }) => [id, names])]
        : converted;
    },
  );
  return createHash('sha256').update(text).digest('base64');
}
