import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { openStore } from '../../src/store/open.js';
import { RETENTION } from './model.js';

export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'sojourn-store-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Opens a store that closes with the test. */
export async function open(
  location: string,
  { retention = {}, redisPrefix = 'sojourn:', warn = (_message: string) => {} } = {},
) {
  const options = { retention: { ...RETENTION, ...retention }, redisPrefix, warn };
  const store = await openStore(location, options);
  onTestFinished(() => store.close());
  return store;
}
