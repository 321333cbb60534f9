import type { Stage } from '@sojourn/serializer/protocol';

/** How many of a sort's elements the stages after it, and then `terminal`, can use. */
export function neededAfterSort(
  stages: readonly Stage<unknown>[],
  terminal: string | undefined,
): number {
  let skipped = 0;
  for (const stage of stages) {
    if (stage[0] === 'limit') return skipped + stage[1];
    if (stage[0] === 'skip') skipped += stage[1];
    else if (stage[0] !== 'map') return Number.POSITIVE_INFINITY;
  }
  return terminal === 'first' ? skipped + 1 : Number.POSITIVE_INFINITY;
}
