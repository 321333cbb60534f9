import { CostMeter } from '../base/cost.js';
import { Pacer } from '../base/pacing.js';
import { commitsAfter } from '../store/log-walk.js';
import { type Position, type Store, samePosition } from '../store/store.js';

/**
 * The values that take a copy of a map from one position to another, which may be the earlier.
 * Undefined if the log does not join the two, or holds more than `maxWrites` or `maxBytes` between them.
 */
export async function logDiff(
  store: Store,
  map: string,
  from: Position,
  to: Position,
  { maxWrites, maxBytes }: { maxWrites: number; maxBytes: number },
): Promise<Map<string, Uint8Array | null> | undefined> {
  const forward = from.revision <= to.revision;
  const end = forward ? to : from;
  const values = new Map<string, Uint8Array | null>();
  let at = forward ? from : to;
  const [pacer, meter] = [new Pacer(), new CostMeter()];
  let writes = 0;
  let bytes = 0;
  for await (const commits of commitsAfter(store, map, at, end)) {
    for (const commit of commits) {
      writes += commit.writes.length;
      for (const { key, before, after } of commit.writes) {
        if (forward) values.set(key, after?.value ?? null);
        else if (!values.has(key)) values.set(key, before?.value ?? null);
        bytes += (forward ? after : before)?.value.length ?? 0;
        if (bytes > maxBytes || writes > maxWrites) return undefined;
        if (meter.add() && pacer.isDue) await pacer.pause();
      }
      at = commit.head;
    }
  }
  return samePosition(at, end) ? values : undefined;
}
