import { randomUUID } from 'node:crypto';
import { checkFormat, damaged, unavailable } from '../failures.js';
import type { StoreOptions } from '../options.js';
import { newSecret } from '../secret.js';
import type { Store } from '../store.js';
import {
  type Checkpoint,
  FORMAT,
  loadCheckpoint,
  loadFormat,
  saveCheckpoint,
} from './checkpoint-record.js';
import { Checkpointer } from './checkpointer.js';
import { Database, type ReportDamage, saltOf } from './database.js';
import { EmbeddedStore } from './embedded-store.js';
import type { Blobs, Medium } from './medium.js';
import { Pages } from './pages.js';
import { TUNING, type Tuning } from './tuning.js';
import { type WalOptions, WriteAheadLog } from './wal.js';
import { holdsRecords, WAL_START } from './wal-replay.js';

export type FirstTrees = Pick<Checkpoint, 'nextPageId' | 'liveBytes' | 'catalog' | 'receipts'>;

/** What a medium held before its first checkpoint. */
export interface Predecessor {
  /** Copies it into trees, and leaves it as it is. Resolves to undefined if there is nothing. */
  migrate(): Promise<FirstTrees | undefined>;
  /** Deletes whatever is left of it. */
  remove(): Promise<void>;
}

const SECRET_KEY = '!secret';

const NO_TREES: FirstTrees = {
  nextPageId: 1,
  liveBytes: 0,
  catalog: undefined,
  receipts: undefined,
};

export function refuseDamage({ name, remedy }: Pick<Medium, 'name' | 'remedy'>): ReportDamage {
  return (what) => {
    throw damaged(`in ${name.replace('The', 'the')}, ${what}`, remedy);
  };
}

/** Undefined for a medium that is new or of format 1, or that has lost its checkpoint. */
export async function findCheckpoint(
  { name, blobs, logFiles }: Medium,
  report: ReportDamage,
): Promise<Checkpoint | undefined> {
  const { format = 0 } = (await loadFormat(blobs)) ?? {};
  if (format > FORMAT) checkFormat(format, FORMAT, name);
  const checkpoint = await loadCheckpoint(blobs);
  if (checkpoint !== undefined) return checkpoint;
  // The log gets its first record only after the first checkpoint is stored.
  const wasInUse = format === FORMAT || (logFiles && (await holdsRecords(logFiles, 0)));
  if (wasInUse) report("the checkpoint is missing from LevelDB's files, or fails its checksum");
  return undefined;
}

/** A folder that has none, or has lost it, gets a new one, which only expires cursors and page tokens. */
async function keptSecret(blobs: Blobs): Promise<string> {
  const [kept] = await blobs.getMany([SECRET_KEY]);
  if (kept !== undefined) return kept.toString();
  const secret = newSecret();
  await blobs.write([[SECRET_KEY, Buffer.from(secret)]]);
  return secret;
}

/** Takes over the medium, and closes it if the store does not open. */
export async function openEmbeddedStore(
  medium: Medium,
  options: StoreOptions,
  { tuning = TUNING, predecessor }: { tuning?: Tuning; predecessor?: Predecessor } = {},
): Promise<Store> {
  const { name, blobs, logFiles } = medium;
  const warn = (message: string): void => options.warn(`${name} ${message}.`);
  const walOptions = (storeId: string): WalOptions | undefined =>
    logFiles && { files: logFiles, salt: saltOf(storeId), tuning, warn };
  const refuse = refuseDamage(medium);
  let wal: WriteAheadLog | undefined;
  try {
    let checkpoint = await findCheckpoint(medium, refuse);
    if (checkpoint === undefined) {
      const storeId = (await loadFormat(blobs))?.storeId ?? randomUUID();
      const trees = (await predecessor?.migrate()) ?? NO_TREES;
      const first = walOptions(storeId);
      if (first) await WriteAheadLog.create(first);
      checkpoint = { ...trees, storeId, number: 0, replayFrom: WAL_START, garbage: [] };
      await saveCheckpoint(blobs, checkpoint);
    }

    let hasWarned = false;
    const pages = new Pages(blobs, options.cacheBytes, () => {
      if (!hasWarned) warn('has a damaged page, and its second copy is used. Run "sojourn check"');
      hasWarned = true;
    });
    const database = new Database(checkpoint, pages, tuning);
    await database.load(checkpoint, refuse);
    const logged = walOptions(database.id);
    if (logged) {
      wal = await WriteAheadLog.resume(
        logged,
        await database.replay(logged.files, checkpoint, refuse),
      );
      // Shows from now on that there was a checkpoint, and that the last record was not torn.
      await wal.append(new Uint8Array(0));
    }
    if (checkpoint.number === 0) await predecessor?.remove();
    const checkpointer = new Checkpointer(database, blobs, checkpoint);
    const secret = await keptSecret(blobs);
    return new EmbeddedStore({ medium, database, checkpointer, wal, secret }, options);
  } catch (error) {
    await wal?.close().catch(() => {});
    await blobs.close().catch(() => {});
    throw unavailable(error);
  }
}
