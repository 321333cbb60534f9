// Refuses a bound of a kind that the index does not hold, such as a text for an index of dates. Which
// kinds it holds depends on hidden entries too, so a read under a rule is never refused.
import { SojournError } from '@sojourn/serializer';
import { type BoundedPart, kindOf } from '../model/index-range.js';
import type { SpanPage, SpanRead } from '../model/spans.js';
import type { Snapshot } from '../store/store.js';
import type { Index } from './catalog.js';
import { indexKeyOfRow } from './scan.js';

/** Two for each part. */
export function kindReads(index: Index, parts: readonly BoundedPart[]): SpanRead[] {
  return parts.flatMap(({ own, any }) =>
    [own, any].map((range) => ({ span: index.spanOf(range), limit: 1 })),
  );
}

/** `pages` answer the `kindReads`. */
export function kindError(
  index: Index,
  parts: readonly BoundedPart[],
  pages: readonly SpanPage[],
): SojournError | undefined {
  for (const [at, { kind, any }] of parts.entries()) {
    const [own, other] = [pages[2 * at], pages[2 * at + 1]?.rows[0]];
    if (own?.rows.length || own?.rest || other === undefined) continue;
    const held = kindOf(indexKeyOfRow(other).slice(any.gte.length - 1)).name;
    return new SojournError(
      'INVALID_ARGUMENT',
      `The bound is ${kind}, where the index ${JSON.stringify(index.name)} has ${held} and nothing ` +
        `of the bound's kind, so it would select nothing. Give ${held}.`,
    );
  }
  return undefined;
}

export async function checkKinds(
  snapshot: Snapshot,
  index: Index,
  parts: readonly BoundedPart[],
): Promise<void> {
  if (parts.length === 0) return;
  const error = kindError(index, parts, await snapshot.readIndex(kindReads(index, parts)));
  if (error) throw error;
}
