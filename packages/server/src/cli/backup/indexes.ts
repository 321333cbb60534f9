import type { Client } from '@sojourn/client';
import { putIndex } from '@sojourn/client/internal';
import { validateCode } from '@sojourn/serializer/internal';
import { quote } from '../../base/escape.js';
import { withBuildProgress } from '../commands/indexes.js';
import { CommandError } from '../failure.js';
import { counted } from '../units.js';
import type { Tally } from './tally.js';

/** Drops those that have the name of one in the backup. Other indexes stay, and are kept up. */
export async function dropNamesakes(db: Client, map: string, { indexes }: Tally): Promise<void> {
  for (const index of indexes)
    if (index.map === map) await db.map(map).dropIndex(index.definition.name);
}

/** `flag` is the one with which the restore can be run again. */
export async function restoreIndexes(
  db: Client,
  { indexes, triggers }: Tally,
  flag: string,
): Promise<void> {
  for (const [at, { map, definition }] of indexes.entries()) {
    const { name, unique, multi, captures } = definition;
    const keyOf = { codes: definition.codes.map(validateCode), captures };
    await withBuildProgress(name, (onProgress) =>
      putIndex(db, map, name, keyOf, { unique, multi, onProgress }),
    ).catch((cause) => {
      const left = indexes.length - at - 1;
      const others = left > 0 ? `, nor ${counted(left, 'index', 'indexes')} after it` : '';
      const missing = `not the index ${quote(name)} of the map ${quote(map)}${others}`;
      const done = triggers.length > 0 ? 'The entries other than timers' : 'The entries';
      const message = `${done} are restored, but ${missing}. Remove the cause, then run it again with ${flag}.`;
      throw new CommandError(message, undefined, { cause });
    });
  }
}
