import type { Retention } from '../store.js';
import type { Database } from './database.js';
import { type LogMark, logKeyStart, parseLogKey } from './layout.js';
import type { Operation } from './level.js';

/** Few enough that the commits which share their batch hardly notice. */
const DELETIONS_A_BATCH = 1000;

/** Deletes what is past the retention. A map with nothing to delete costs a comparison. */
export async function trim(database: Database, retention: Retention, now: number): Promise<void> {
  const opened = database.opened;
  let operations: Operation[] = [];
  for (const map of opened.catalog.maps.values()) {
    const isPast = ({ time, offset }: LogMark): boolean =>
      time < now - retention.logMs || map.logEnd - offset > retention.logBytes;
    // Commits that arrive meanwhile are left to the next call, so that this one ends.
    const last = map.head.revision;
    while (map.oldest.revision <= last && isPast(map.oldest)) {
      // Most often the oldest record is kept, and is read only to learn its time.
      const limit = map.oldest.time === -Infinity ? 1 : DELETIONS_A_BATCH;
      const { head, logEnd, log } = map;
      const gte = logKeyStart(log, map.oldest.revision);
      const lt = logKeyStart(log, head.revision + 1);
      const keys = await opened.level.keys({ gte, lt, limit }).all();
      if (keys.length === 0) {
        map.oldest = { revision: head.revision + 1, time: -Infinity, offset: logEnd };
      }
      for (const key of keys) {
        const mark = parseLogKey(log, key);
        map.oldest = mark;
        if (!isPast(mark)) break;
        operations.push({ type: 'del', key });
        map.oldest = { ...mark, revision: mark.revision + 1 };
      }
      if (operations.length >= DELETIONS_A_BATCH) {
        await database.write(opened, operations, () => {});
        operations = [];
      }
    }
  }
  const swept = opened.catalog.receipts.sweep(operations, now - retention.receiptMs);
  if (operations.length > 0) await database.write(opened, operations, swept);
}
