import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { expect, onTestFinished } from 'vitest';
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
  {
    retention = {},
    redisPrefix = 'sojourn',
    colocate = [],
    cacheBytes = 1 << 20,
    warn = (_message: string) => {},
  } = {},
) {
  const options = {
    retention: { ...RETENTION, ...retention },
    redisPrefix,
    colocate,
    cacheBytes,
    memoryBytes: 2 ** 32,
    warn,
  };
  const store = await openStore(location, options);
  onTestFinished(() => store.close());
  return store;
}

/** The code and message of a failure to open, which is one line and shows no "secret". */
export async function refusalOf(location: string, options = {}) {
  const error = await open(location, options).then(
    () => expect.unreachable('The store opened.'),
    (thrown) => thrown,
  );
  expect(error.name).toBe('SojournError');
  expect(error.message).not.toContain('\n');
  expect(inspect(error, { depth: 9 })).not.toContain('secret');
  return `${error.code}: ${error.message}`;
}
