// A map as it was, with its indexes. A store rewinds only the entries, so the rows are worked out again.
import { Pacer, paced } from '../base/pacing.js';
import type { Index } from '../indexes/catalog.js';
import { findIndexRows, type IndexRows } from '../indexes/entry-keys.js';
import { RowChanges, type SpanPage } from '../model/spans.js';
import { commitsAfter } from '../store/log-walk.js';
import { type Position, type Snapshot, samePosition } from '../store/store.js';
import type { Services } from './services.js';

const WRITES_A_STEP = 256;

/** Undefined if the log does not lead back to `position`. */
export async function pastSnapshot(
  services: Services,
  map: string,
  position: Position,
): Promise<Snapshot | undefined> {
  const { store, catalogs } = services;
  const present = await store.snapshot(map);
  if (samePosition(present.head, position)) return present;
  let past: Snapshot | undefined;
  try {
    const { catalog } = present.head;
    const { maintained } = await catalogs.load(catalog);
    const undone = await rowsToUndo(services, map, maintained, [position, present.head]);
    past = undone && (await store.snapshotAt(map, position));
    if (past === undefined || undone === undefined) return undefined;
    const entries = past;
    return {
      head: { ...entries.head, catalog },
      get: (keys, maxBytes) => entries.get(keys, maxBytes),
      scan: (range, firstRows) => entries.scan(range, firstRows),
      async readIndex(reads) {
        const pages = await present.readIndex(reads);
        return reads.map(({ span }, at) => undone.applyTo(span, pages[at] as SpanPage));
      },
      close() {
        entries.close();
        present.close();
      },
    };
  } finally {
    if (past === undefined) present.close();
  }
}

/** Undefined if the log does not lead from the one position to the other. */
async function rowsToUndo(
  { store, runner }: Services,
  map: string,
  indexes: readonly Index[],
  [from, to]: readonly [Position, Position],
): Promise<RowChanges | undefined> {
  const rows = new RowChanges();
  if (indexes.length === 0) return rows;
  // The first that the log says of a row counts.
  const note = (own: IndexRows, wasThere: boolean): void => {
    for (const row of own ?? []) if (!rows.present.has(row)) rows.set(row, wasThere);
  };
  const pacer = new Pacer();
  let reached = from;
  for await (const commits of commitsAfter(store, map, from, to)) {
    const all = commits.flatMap(({ writes }) => writes);
    for (let start = 0; start < all.length; start += WRITES_A_STEP) {
      const writes = all.slice(start, start + WRITES_A_STEP);
      for (const index of indexes) {
        for (const [before, after] of await findIndexRows(runner, index, writes)) {
          note(before, true);
          note(after, false);
        }
        if (pacer.isDue) await pacer.pause();
      }
    }
    reached = commits.at(-1)?.head ?? reached;
  }
  await paced(rows.sort());
  return samePosition(reached, to) ? rows : undefined;
}
