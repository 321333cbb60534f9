// A member who is removed and added again between two runs of their facts must not get what was written
// meanwhile. So the facts are also worked out for the states that the runs have skipped. A result held
// since the last commit that overlaps what its run read, so the search goes backwards from run to run.
import { closeAll } from '../../engine/snapshots.js';
import type { ViewRun, ViewRunner } from '../../engine/view-runner.js';
import { commitsAfter } from '../../store/log-walk.js';
import type { Commit, Position, Snapshot } from '../../store/store.js';
import { pastSnapshot } from '../../transaction/past-snapshot.js';
import type { Services } from '../../transaction/services.js';
import { overlaps } from '../../transaction/validator.js';

/** The user's calls wait for the search, and facts that change faster than they can be worked out must not starve them. */
const MAX_STATES = 16;

/** The first commit that overlapped a run. */
export interface FirstChange {
  readonly map: string;
  readonly time: number;
  /** Where each of the view's maps was just after it, or earlier. */
  readonly positions: readonly (Position | undefined)[];
}

/** Commits that count as one, each with the place of its map among the view's. */
type Step = { readonly at: number; readonly commit: Commit }[];

/** Oldest first. */
async function stepsAfter(
  { store }: Services,
  maps: readonly string[],
  first: FirstChange,
  { readings }: ViewRun,
): Promise<Step[]> {
  const byTime = new Map<number, Step>();
  for (const [at, map] of maps.entries()) {
    const [from, to] = [first.positions[at], readings[at]?.head];
    // The clocks of several servers may differ, and must not reorder one map's commits.
    let time = first.time;
    for await (const commits of from && to ? commitsAfter(store, map, from, to) : []) {
      for (const commit of commits) {
        if (map !== first.map && commit.time <= first.time && time === first.time) continue;
        time = Math.max(time, commit.time);
        byTime.set(time, [...(byTime.get(time) ?? []), { at, commit }]);
      }
    }
  }
  // Only the clock orders the commits of different maps. The parts of one transaction have the same time.
  return [...byTime]
    .sort(([a], [b]) => a - b)
    .flatMap(([, step]) =>
      step.every(({ at }) => at === step[0]?.at) ? step.map((one) => [one]) : [step],
    );
}

/** The runs on the states between the `first` change and the `latest` run, oldest first. */
export async function runSkippedStates(
  services: Services,
  runner: ViewRunner,
  first: FirstChange,
  latest: ViewRun,
): Promise<ViewRun[]> {
  const positions: Position[] = latest.readings.map(({ head }) => head);
  const runs = [latest];
  const endsAt = performance.now() + services.limits.callMs;
  for (const step of (await stepsAfter(services, runner.maps, first, latest)).reverse()) {
    let isChange = false;
    for (const { at, commit } of step.toReversed()) {
      const reading = runs[0]?.readings[at];
      positions[at] = { revision: commit.head.revision - 1, stamp: commit.previousStamp };
      isChange ||= reading !== undefined && (await overlaps(services, reading, commit.writes));
    }
    if (!isChange) continue;
    const run = await runAt(services, runner, positions);
    if (run === undefined || runs.unshift(run) > MAX_STATES || performance.now() > endsAt) break;
  }
  return runs.slice(0, -1);
}

/** Undefined if a log no longer leads back there. */
async function runAt(
  services: Services,
  runner: ViewRunner,
  positions: readonly Position[],
): Promise<ViewRun | undefined> {
  const snapshots = new Map<string, Snapshot>();
  try {
    for (const [at, map] of runner.maps.entries()) {
      const snapshot = await pastSnapshot(services, map, positions[at] as Position);
      if (snapshot === undefined) return undefined;
      snapshots.set(map, snapshot);
    }
    return await runner.run(snapshots);
  } finally {
    closeAll(snapshots);
  }
}
