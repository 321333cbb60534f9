// Estimates the size of a map's resident copy, without making it.
import type { RowPage } from '../model/query-jobs.js';
import { PAGE_BYTES, type Snapshot } from '../store/store.js';

/** No row of a copy takes less. */
export const MIN_ROW_BYTES = 64;
/** This many samples would be taken of a map whose encoded rows alone fill `maxBytes`. */
const SAMPLES = 4096;
const BATCH_ROWS = 256;
/** Its multiples, less their whole part, are spread evenly and fall in step with no pattern of rows. */
const GOLDEN_RATIO = (Math.sqrt(5) - 1) / 2;

/** Resolves to what each row would take in a copy. */
export type Weigh = (rows: RowPage) => Promise<readonly number[]>;

/**
 * Decoding is most of a copy's cost, so this reads every row and has only a sample decoded: one row
 * in each stretch of so many encoded bytes. A few large rows thus count wherever they lie in the map.
 * It stops once the estimate is past `maxBytes`.
 */
export async function estimateCopy(
  snapshot: Snapshot,
  maxBytes: number,
  weigh: Weigh,
): Promise<number> {
  const stretch = Math.max(MIN_ROW_BYTES, maxBytes / SAMPLES);
  let [estimate, rowsLeft] = [0, snapshot.head.size];
  let [passedBytes, marks, nextMark] = [0, 0, 0];
  /** `counts` has how many rows of its own size each sample stands for. */
  let batch = {
    keys: [] as string[],
    values: [] as Uint8Array[],
    counts: [] as number[],
    bytes: 0,
  };
  const weighBatch = async (): Promise<void> => {
    const { keys, values, counts } = batch;
    batch = { keys: [], values: [], counts: [], bytes: 0 };
    for (const [at, bytes] of (await weigh({ keys, values })).entries())
      estimate += bytes * (counts[at] as number);
  };

  for await (const { keys, values } of snapshot.scan({})) {
    for (let row = 0; row < keys.length; row++) {
      const [key, value] = [keys[row] as string, values[row] as Uint8Array];
      const bytes = MIN_ROW_BYTES + key.length + value.length;
      const marksBefore = marks;
      for (passedBytes += bytes; nextMark < passedBytes; )
        nextMark = stretch * (++marks + ((marks * GOLDEN_RATIO) % 1));
      if (marks === marksBefore) continue;
      batch.keys.push(key);
      // A copy, since the view would keep its whole page.
      batch.values.push(new Uint8Array(value));
      batch.counts.push(((marks - marksBefore) * stretch) / bytes);
      batch.bytes += bytes;
    }
    rowsLeft -= keys.length;
    if (batch.keys.length >= BATCH_ROWS || batch.bytes >= PAGE_BYTES) await weighBatch();
    const least = estimate + rowsLeft * MIN_ROW_BYTES;
    if (least > maxBytes) return least;
  }
  if (batch.keys.length > 0) await weighBatch();
  return estimate;
}
