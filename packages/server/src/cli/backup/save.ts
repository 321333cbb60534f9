import { randomUUID } from 'node:crypto';
import { rmSync } from 'node:fs';
import { open, realpath, rename, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { syncFolder } from '../../base/sync-folder.js';
import { CommandError, Exit, systemFailure } from '../failure.js';
import { exitFor } from '../signals.js';

async function replaceFile(path: string, bytes: AsyncIterable<Uint8Array>): Promise<void> {
  const draft = `${path}.${randomUUID().slice(0, 8)}.partial`;
  const handle = await open(draft, 'wx', 0o600);
  process.once('exit', () => rmSync(draft, { force: true }));
  process.once('SIGINT', exitFor).once('SIGTERM', exitFor);
  try {
    await writeFile(handle, bytes);
    await handle.sync();
  } finally {
    await handle.close();
  }
  await rename(draft, path);
  await syncFolder(dirname(path));
}

/** The file appears whole and synced, or not at all: a failure leaves an older one as it was. */
export async function save(
  path: string,
  bytes: AsyncIterable<Uint8Array>,
  mayReplace: boolean,
): Promise<void> {
  const existing = await stat(path).catch(() => undefined);
  if (existing?.isFile() && !mayReplace) {
    throw new CommandError(`${path} exists. Choose another name, or replace it with --force.`);
  }
  try {
    // A pipe or a device is written into, never replaced, and so is the target of a link.
    if (existing && !existing.isFile()) await writeFile(path, bytes);
    else await replaceFile(existing ? await realpath(path) : path, bytes);
  } catch (error) {
    throw systemFailure(`Cannot write ${path}`, error, Exit.Failed);
  }
}
