import { SojournError } from '@sojourn/serializer';
import { SharedSlice } from '../base/pacing.js';
import { askAll } from '../runner/entry-function.js';
import type { Runner } from '../runner/runner.js';
import type { Quota } from '../sandbox/quota.js';
import { FilteredSnapshot } from '../store/filtered-snapshot.js';
import type { Snapshot } from '../store/store.js';
import type { Visibility } from './visibility.js';

/** Of all readers together. Each user has one page at a time in it. */
const slice = new SharedSlice();

export interface Viewer {
  readonly quota: Quota;
  readonly signal: AbortSignal;
}

class VisibleSnapshot extends FilteredSnapshot {}

/** The snapshot as a user sees it. The rule may take as long as `limit` allows. */
export function visiblePart(
  runner: Runner,
  snapshot: Snapshot,
  visibility: Visibility | undefined,
  viewer: Viewer,
  limit: 'callMs' | 'queryMs' = 'queryMs',
): Snapshot {
  if (visibility === undefined || snapshot instanceof VisibleSnapshot) return snapshot;
  const { rule } = visibility;
  if (rule === undefined) return new VisibleSnapshot(snapshot, undefined);
  const maxMs = runner.limits[limit];
  let spentMs = 0;
  return new VisibleSnapshot(snapshot, async (entries) => {
    if (entries.length === 0) return [];
    if (spentMs > 0) viewer.signal.throwIfAborted();
    if (spentMs > maxMs) {
      throw new SojournError(
        'TIME_LIMIT',
        `Finding the entries that this user may read went past the limit ${limit} (${maxMs} ms). ` +
          'Read a narrower range, or an index on what the read rule compares.',
      );
    }
    const judge = async (): Promise<boolean[]> => {
      const startedAt = performance.now();
      const verdicts = await askAll(runner, rule, entries, viewer.quota);
      spentMs += performance.now() - startedAt;
      return verdicts;
    };
    return viewer.quota.rulePages.hold(() => slice.run(judge));
  });
}
