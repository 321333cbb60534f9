import { expect, onTestFinished, test, vi } from 'vitest';
import { TUNING } from '../../src/store/embedded/tuning.js';
import { WriteAheadLog } from '../../src/store/embedded/wal.js';
import { WAL_START } from '../../src/store/embedded/wal-replay.js';
import { SimulatedDisk } from '../simulation/disk.js';
import { seeded } from '../support/scene.js';

const fileSize = TUNING.firstLogFileBytes;

async function openLog(files, warn = (_warning) => {}) {
  const options = {
    files,
    salt: 1,
    fileBytes: () => fileSize,
    isSparse: () => false,
    explain: (cause) => cause,
    warn,
  };
  await WriteAheadLog.create(options, fileSize);
  return WriteAheadLog.resume(options, { position: WAL_START, fileSize, lastRecord: undefined });
}

test('a message that may not block is never synced on the main thread', async () => {
  const writes = [];
  const file = {
    write: async () => void writes.push('pool'),
    writeSync: () => void writes.push('main'),
    close: async () => {},
  };
  const open = async () => file;
  const log = await openLog({ list: async () => [], remove: async () => {}, create: open, open });
  // A disk that takes no time, however busy the machine is.
  const clock = vi.spyOn(performance, 'now').mockReturnValue(0);
  onTestFinished(() => clock.mockRestore());
  const message = new Uint8Array(10);
  while (writes.at(-1) !== 'main') await log.append(message);

  writes.length = 0;
  await log.append(message, false);
  await Promise.all([log.append(message), log.append(message, false)]);
  await log.append(message);
  expect(writes).toEqual(['pool', 'pool', 'main']);
  await log.close();
});

test('a next file that the disk had no room for is no failure once there is room', async () => {
  const disk = new SimulatedDisk(seeded(1), () => {});
  const warnings = [];
  const log = await openLog(disk.boot().logFiles, (warning) => warnings.push(warning));
  const message = new Uint8Array(1000);

  disk.isFull = true;
  while (log.position.offset < 0.75 * fileSize) await log.append(message);
  await expect.poll(() => disk.seen.refusedAsFull).toBe(1);
  disk.isFull = false;
  while (log.position.file === WAL_START.file) await log.append(message);
  expect(warnings).toEqual([]);
  await log.close();
});
