import { randomUUID } from 'node:crypto';
import { reasonOf } from '../../base/errors.js';
import { damaged, unavailable } from '../failures.js';
import type { StoreOptions } from '../options.js';
import { newSecret } from '../secret.js';
import type { Store } from '../store.js';
import { CheckpointChain } from './checkpoint-chain.js';
import {
  CHECKPOINT_FILES,
  type Checkpoint,
  draftCheckpoint,
  loadCheckpoints,
  publishDraft,
} from './checkpoint-record.js';
import { Database, type ReportDamage, saltOf } from './database.js';
import { DiskRoom } from './disk-room.js';
import { EmbeddedStore } from './embedded-store.js';
import { isNoSpace, type LogFiles, type Medium } from './medium.js';
import { isPageFile, PageFiles } from './page-files.js';
import { Pages } from './pages.js';
import { type Tuning, tuningFor } from './tuning.js';
import { type WalOptions, WriteAheadLog } from './wal.js';
import { holdsRecords, WAL_START } from './wal-replay.js';

export function refuseDamage({ name, remedy }: Pick<Medium, 'name' | 'remedy'>): ReportDamage {
  return (what) => {
    throw damaged(`in ${name.replace('The', 'the')}, ${what}`, remedy);
  };
}

/** The newest copy of the record first. None for a medium that is new, or that has lost both. */
export async function findCheckpoints(
  medium: Pick<Medium, 'name' | 'files' | 'logFiles'>,
  report: ReportDamage,
): Promise<Checkpoint[]> {
  const copies = await loadCheckpoints(medium);
  if (copies.length > 0) return copies;
  const { files, logFiles } = medium;
  // The log gets its first record only after the first checkpoint is stored.
  const wasInUse =
    (await files.list()).some((name) => isPageFile(name) || CHECKPOINT_FILES.includes(name)) ||
    (logFiles && (await holdsRecords(logFiles, 0)));
  if (wasInUse) report('both copies of the checkpoint are missing, or fail their checksums');
  return [];
}

/** Stores a store's first checkpoint, with an empty write-ahead log. */
export async function saveFirstCheckpoint(
  { files, logFiles }: Medium,
  tuning: Tuning,
  contents: Partial<Omit<Checkpoint, 'number' | 'replayFrom'>> = {},
): Promise<Checkpoint> {
  const { storeId = randomUUID(), secret = newSecret(), catalog, receipts } = contents;
  if (logFiles)
    await WriteAheadLog.create(
      { files: logFiles, salt: saltOf(storeId) },
      tuning.firstLogFileBytes,
    );
  const checkpoint = {
    ...{ storeId, secret, number: 0, replayFrom: WAL_START },
    ...{ catalog, receipts, files: contents.files ?? [] },
  };
  await draftCheckpoint(files, checkpoint);
  await publishDraft(files);
  return checkpoint;
}

/** Takes over the medium, and closes it if the store does not open. */
export async function openEmbeddedStore(
  medium: Medium,
  options: StoreOptions,
  tuning = tuningFor(options.memoryBytes),
): Promise<Store> {
  const { name, files, logFiles } = medium;
  const warn = (message: string): void => options.warn(`${name} ${message}.`);
  const refuse = refuseDamage(medium);
  const pageFiles = new PageFiles(files);
  let wal: WriteAheadLog | undefined;
  let hasWarned = false;
  const warnOfCopy = (): void => {
    if (!hasWarned) warn('has a damaged page, and its second copy is used. Run "sojourn check"');
    hasWarned = true;
  };
  try {
    // A killed server may have left a record that is not durable yet, and files will be deleted on its word.
    await files.syncNames();
    const [newest, other] = await findCheckpoints(medium, refuse);
    const checkpoint = newest ?? (await saveFirstCheckpoint(medium, tuning));
    await pageFiles.open(checkpoint.files, (what, hasCopy) =>
      hasCopy ? warnOfCopy() : refuse(what),
    );
    const database = new Database(
      checkpoint,
      new Pages(pageFiles, options.cacheBytes, warnOfCopy),
      tuning,
    );
    await database.load(refuse);
    const end = logFiles && (await database.replay(logFiles, checkpoint.replayFrom, refuse));

    // From here on the folder is changed. One that is refused stays as `sojourn check` needs it.
    await pageFiles.removeStrays();
    const room = new DiskRoom(medium, database, pageFiles, (message) => options.warn(message));
    await room.measure();
    if (logFiles && end) {
      wal = await WriteAheadLog.resume(walOptions(logFiles, database, room, warn), end);
      // Shows from now on that there was a checkpoint, and that the last record was not torn. If the
      // disk is full, the log says so and mends itself, and the store is still to be read.
      await wal.append(new Uint8Array(0)).catch(() => {});
    }
    const parts = { medium, database, pageFiles, room };
    const chain = new CheckpointChain(
      parts,
      checkpoint,
      !newest || other?.number === newest.number,
    );
    return new EmbeddedStore({ ...parts, chain, wal }, options);
  } catch (error) {
    await wal?.close().catch(() => {});
    await pageFiles.close().catch(() => {});
    await medium.close().catch(() => {});
    throw unavailable(error);
  }
}

function walOptions(
  files: LogFiles,
  { id }: Database,
  room: DiskRoom,
  warn: (message: string) => void,
): WalOptions {
  const explain = (cause: unknown): Error =>
    isNoSpace(cause)
      ? room.refusal()
      : unavailable(`a write failed (${reasonOf(cause)}); check the disk and its free space`);
  return {
    files,
    salt: saltOf(id),
    fileBytes: () => room.logFileBytes,
    isSparse: () => room.wantsSparseLog,
    explain,
    warn,
  };
}
