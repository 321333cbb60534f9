import { describe } from 'vitest';
import type { Retention, Store } from '../../../src/store/store.js';
import { testEntries } from './entries.js';
import { testIndexRows } from './index-rows.js';
import { testLog } from './log.js';
import { testPatches } from './patches.js';
import { testRandomHistories } from './random-histories.js';
import { testReceipts } from './receipts.js';
import { testRetention } from './retention.js';
import { testSnapshots } from './snapshots.js';

/** Opens a new, empty store that closes with the test. */
export type OpenEmpty = (retention?: Partial<Retention>) => Promise<Store>;

/** What every store must do. */
export function describeStore(name: string, openEmpty: OpenEmpty) {
  describe(name, () => {
    describe('entries', () => testEntries(openEmpty));
    describe('snapshots', () => testSnapshots(openEmpty));
    describe('log', () => testLog(openEmpty));
    describe('patched records', () => testPatches(openEmpty));
    describe('retention', () => testRetention(openEmpty));
    describe('receipts', () => testReceipts(openEmpty));
    testIndexRows(openEmpty);
    testRandomHistories(openEmpty);
  });
}
