// A member who is removed and added again between two runs of their facts must not get what was written
// meanwhile. So the facts are also worked out for each state that the runs have skipped.

import { closeAll } from '../../engine/snapshots.js';
import type { ViewRun, ViewRunner } from '../../engine/view-runner.js';
import type { Commit, Position, Snapshot } from '../../store/store.js';
import { pastSnapshot } from '../../transaction/past-snapshot.js';
import type { Services } from '../../transaction/services.js';

/** A commit that overlapped what a run had read. */
export interface Overlap extends Pick<Commit, 'head' | 'previousStamp' | 'time'> {
  readonly map: string;
}

/** Where the maps were after each of the commits but the last, oldest first. */
function statesBetween(
  overlaps: readonly Overlap[],
  end: ReadonlyMap<string, Position>,
): Map<string, Position>[] {
  const commits = overlaps
    .filter(({ map, head }) => head.revision <= (end.get(map)?.revision ?? 0))
    .sort((a, b) => a.head.revision - b.head.revision);
  const state = new Map(end);
  for (const { map, head, previousStamp } of commits.toReversed())
    state.set(map, { revision: head.revision - 1, stamp: previousStamp });
  // Only the clock orders the commits of different maps. The parts of one transaction have the same time.
  commits.sort((a, b) => a.time - b.time);
  return commits.flatMap(({ map, head, time }, at) => {
    if (head.revision > (state.get(map)?.revision ?? 0)) state.set(map, head);
    const next = commits[at + 1];
    return next === undefined || (next.map !== map && next.time === time) ? [] : new Map(state);
  });
}

/** `overlaps` are those of the run before `latest`. A state that the log no longer has is left out. */
export async function* runSkippedStates(
  services: Services,
  runner: ViewRunner,
  overlaps: readonly Overlap[],
  latest: ViewRun,
): AsyncGenerator<ViewRun> {
  const end = new Map(latest.readings.map(({ head }, at) => [runner.maps[at] as string, head]));
  for (const state of statesBetween(overlaps, end)) {
    const snapshots = new Map<string, Snapshot>();
    try {
      for (const [map, position] of state) {
        const snapshot = await pastSnapshot(services, map, position);
        if (snapshot !== undefined) snapshots.set(map, snapshot);
      }
      if (snapshots.size === state.size) yield await runner.run(snapshots);
    } finally {
      closeAll(snapshots);
    }
  }
}
