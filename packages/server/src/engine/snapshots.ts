// Snapshots that are taken in a map's turn, and what is done with them there.
import { type Snapshot, samePosition } from '../store/store.js';
import { NOTHING } from './effects.js';
import { UNDONE } from './journal.js';
import type { Operation } from './operation.js';
import { isDue, type MapContext, Round } from './round.js';

const CLEAR_ROW_OVERHEAD = 256;
const CLEAR_TURN_MS = 10_000;

/** Holds every acknowledged write, and no entry that had expired when it was asked for. */
export async function freshSnapshot(context: MapContext): Promise<Snapshot> {
  const { store, map, journal } = context;
  const asked = Date.now();
  for (;;) {
    const snapshot = await store.snapshot(map);
    if (!isDue(snapshot.head.nextExpiry, asked)) return snapshot;
    snapshot.close();
    await Round.open(context, [], true);
    await journal.settle();
  }
}

/** The map exactly as the open round has it, kept so for `ms`. */
export async function heldSnapshot(context: MapContext, ms: number): Promise<Snapshot> {
  const { store, map, journal } = context;
  await journal.settle();
  if (store.shared) await store.claim(map, ms);
  const snapshot = await store.snapshot(map);
  if (samePosition(snapshot.head, journal.head)) return snapshot;
  snapshot.close();
  throw UNDONE;
}

/** One commit for a map of up to `transactionBytes`, and one for each such part of a larger map. */
export async function clearMap(operation: Operation, context: MapContext): Promise<void> {
  const { journal, limits } = context;
  await Round.open(context, [operation], true);
  if (operation.caller.closed) return;
  if (operation.verdict !== undefined) return journal.answer(operation, operation.verdict);

  const snapshot = await heldSnapshot(context, CLEAR_TURN_MS);
  const doomed: [key: string, value: Uint8Array, expiresAt: number][] = [];
  const stage = (): void => {
    for (const [key, value, expiresAt] of doomed.splice(0)) {
      journal.write(key, { value, expiresAt }, undefined);
    }
  };
  try {
    let bytes = 0;
    for await (const { keys, values, expiries } of snapshot.scan({})) {
      if (bytes > limits.transactionBytes) {
        operation.uncertain = true;
        stage();
        await journal.settle();
        if (context.store.shared) await context.store.claim(context.map, CLEAR_TURN_MS);
        bytes = 0;
      }
      for (const [index, key] of keys.entries()) {
        const value = values[index] as Uint8Array;
        doomed.push([key, value, expiries[index] as number]);
        bytes += value.length + CLEAR_ROW_OVERHEAD;
      }
    }
  } finally {
    snapshot.close();
  }
  stage();
  journal.moveExpiry(0);
  journal.answer(operation, NOTHING);
}
