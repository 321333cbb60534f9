import { CostMeter } from '../base/cost.js';
import { Pacer } from '../base/pacing.js';
import { follows, type Position, type Store, samePosition } from '../store/store.js';

const LOG_PAGE_BYTES = 1024 * 1024;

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
  while (at.revision < end.revision) {
    const { commits } = await store.readLog(map, at.revision + 1, LOG_PAGE_BYTES);
    if (commits.length === 0) return undefined;
    for (const commit of commits.slice(0, end.revision - at.revision)) {
      writes += commit.writes.length;
      if (!follows(commit, at) || writes > maxWrites) return undefined;
      for (const { key, before, after } of commit.writes) {
        if (forward) values.set(key, after?.value ?? null);
        else if (!values.has(key)) values.set(key, before?.value ?? null);
        bytes += (forward ? after : before)?.value.length ?? 0;
        if (bytes > maxBytes) return undefined;
        if (meter.add() && pacer.isDue) await pacer.pause();
      }
      at = commit.head;
    }
  }
  return samePosition(at, end) ? values : undefined;
}
