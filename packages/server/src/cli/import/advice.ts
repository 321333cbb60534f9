import { escapeLine } from '../../base/escape.js';
import { CommandError } from '../failure.js';
import { withProgress } from '../output/progress.js';
import { counted } from '../units.js';
import { findKeyFields } from './key-search.js';
import { flag } from './names.js';
import type { ReadRecords, RecordSource } from './record.js';

const LISTED_ARRAYS = 3;
const BY_ROW = '--key-by-row';

/** Advice is an extra: a fault that its search runs into must not hide the one being reported. */
export async function sought(search: () => Promise<string[]>): Promise<string[]> {
  try {
    return await withProgress(() => 'Looking for flags that fit the file', search);
  } catch (error) {
    if (error instanceof CommandError) return [];
    throw error;
  }
}

async function keyFlags(read: ReadRecords, asked: string[]): Promise<string | undefined> {
  return (await findKeyFields(read, asked))?.map((name) => flag('key', name)).join(' ');
}

/** The flags that give each record of `source` a key of its own. */
export async function keyAdvice(source: RecordSource, asked: string[]): Promise<string[]> {
  const byFields = await sought(async () => {
    const flags = await keyFlags(source.read, asked);
    return flags === undefined ? [] : [`For a key that is unique in this file, give: ${flags}`];
  });
  return [...byFields, `To key the records by their row numbers, give: ${BY_ROW}`];
}

/** The flags that import each array of records inside a JSON document. */
export function nestingAdvice(source: RecordSource, isByRow: boolean): Promise<string[]> {
  return sought(async () => {
    const arrays = ((await source.nested?.()) ?? []).filter(
      ({ path }) => escapeLine(path) === path,
    );
    const lines: string[] = [];
    for (const { path, count, read } of arrays.slice(0, LISTED_ARRAYS)) {
      const key = (isByRow ? undefined : await keyFlags(read, source.keyFields)) ?? BY_ROW;
      const records = counted(count, 'record');
      lines.push(`For the ${records} inside the document, give: ${flag('records', path)} ${key}`);
    }
    return lines;
  });
}
