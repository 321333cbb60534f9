import assert from 'node:assert';
import { setTimeout as pause } from 'node:timers/promises';
import { Sojourn } from '../peers/sojourn.js';
import { atMost } from '../report.js';

const SIZE = 1_000_000;
const ROWS_PER_PAUSE = 10_000;

/** With no resident copy, whose size would hide that of the stream. */
export async function stream(): Promise<void> {
  const sojourn = await Sojourn.start('--limit', 'residentBytes=1');
  await sojourn.load(SIZE);
  await sojourn.restart();
  let rows = 0;
  let server = 0;
  let client = 0;
  for await (const account of sojourn.accounts(SIZE).query()) {
    assert(account.name.startsWith('User '));
    if (++rows % ROWS_PER_PAUSE !== 0) continue;
    await pause(200);
    server = Math.max(server, sojourn.megabytes());
    globalThis.gc?.();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    client = Math.max(client, (heapUsed + arrayBuffers) / 1e6);
  }
  assert.equal(rows, SIZE);
  atMost('Peak memory of all processes, streaming 1M rows to a slow reader', 'MB', server);
  atMost("The reader's peak heap and buffers", 'MB', client);
  await sojourn.stop();
}
