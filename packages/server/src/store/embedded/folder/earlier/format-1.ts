// Reads a folder of format 1, which had a LevelDB key for each entry. docs/storage.md has the keys.
import { numberKey, type SortKey, toSortKey } from '../../../../model/sort-key.js';
import { ByteReader } from '../../../bytes.js';
import { readHead } from '../../../commit-record.js';
import { type Head, PAGE_BYTES } from '../../../store.js';
import type { ReportDamage } from '../../database.js';
import type { TableName } from '../../map-record.js';
import type { TableRows } from '../../merge.js';
import { ROW_OFFSET_BYTES } from '../../page.js';
import { encodeReceiptsRow } from '../../receipt-table.js';
import { expiryKey, logRows, NO_VALUE } from '../../stored-map.js';
import type { Contents, MapContents } from '../contents.js';
import type { Level } from './level.js';

type Convert = (key: string, value: Buffer) => Iterable<[SortKey, Uint8Array]>;

/** The first letter of a table's keys, and how they become rows. */
const SECTIONS: Partial<Record<TableName, [letter: string, convert: Convert]>> = {
  entries: ['e', (key, value) => [[toSortKey(key), value]]],
  expiries: [
    'x',
    (key) => {
      const expiresAt = Buffer.from(key.slice(0, 16), 'hex').readDoubleBE();
      return [[expiryKey(expiresAt, toSortKey(key.slice(16))), NO_VALUE]];
    },
  ],
  log: [
    'l',
    (key, record) => {
      const [revision, , offset] = key.split(',');
      return logRows(Number(`0x${revision}`), Number(offset), record);
    },
  ],
};

/** By a key that the first map of every such folder has. */
export async function holdsFormat1(level: Level): Promise<boolean> {
  return (await level.keys({ gte: 'e1!', lt: 'e1$', limit: 1 }).all()).length > 0;
}

export function format1Contents(level: Level, storeId: string, report: ReportDamage): Contents {
  return {
    storeId,
    secret: undefined,
    // LevelDB's files are compressed, so their size would say too little.
    async bytes() {
      let bytes = 0;
      for (const letter of ['e', 'x', 'l', 'r', 'm']) {
        for await (const rows of recordsUnder(level, letter))
          for (const [key, value] of rows) bytes += ROW_OFFSET_BYTES + key.length + value.length;
      }
      return bytes;
    },
    async *maps(): AsyncIterable<MapContents> {
      for await (const rows of recordsUnder(level, 'm')) {
        for (const [name, record] of rows) {
          const reader = new ByteReader(record);
          const map = { name, id: reader.uint(), head: readHead(reader), logEnd: reader.uint() };
          yield { ...map, rows: (table) => rowsOf(level, map, table, report) };
        }
      }
    },
    receiptRows() {
      let row = 0;
      return converted(recordsUnder(level, 'r'), (_key, record) => {
        const reader = new ByteReader(record);
        const [_mapId, client, _revision] = [reader.uint(), reader.text(), reader.uint()];
        const [epoch, lastId, time] = [reader.float(), reader.float(), reader.float()];
        const receipts = { client, epoch, lastId, time, floor: 0, outcomes: reader.rest() };
        return [[numberKey(++row), encodeReceiptsRow(receipts)]];
      });
    },
  };
}

async function* rowsOf(
  level: Level,
  { name, id, head }: { name: string; id: number; head: Head },
  table: TableName,
  report: ReportDamage,
): AsyncIterable<TableRows> {
  const [letter, convert] = SECTIONS[table] ?? [];
  if (convert === undefined) return;
  let count = 0;
  for await (const rows of converted(
    recordsUnder(level, `${letter}${id.toString(36)}#`),
    convert,
  )) {
    count += rows.keys.length;
    yield rows;
  }
  // Format 1 has no checksum of its own, but a map's size shows if entries have vanished.
  if (table === 'entries' && count !== head.size)
    report(`the map ${JSON.stringify(name)} should have ${head.size} entries, and has ${count}`);
}

async function* converted(
  pages: AsyncIterable<[string, Buffer][]>,
  convert: Convert,
): AsyncIterable<TableRows> {
  for await (const records of pages) {
    const rows = records.flatMap((record) => [...convert(...record)]);
    yield { keys: rows.map(([key]) => key), values: rows.map(([, value]) => value) };
  }
}

/** Pages of the keys that start with `prefix`, without it. */
async function* recordsUnder(level: Level, prefix: string): AsyncGenerator<[string, Buffer][]> {
  const lt = prefix.slice(0, -1) + String.fromCharCode(prefix.charCodeAt(prefix.length - 1) + 1);
  const iterator = level.iterator({ gte: prefix, lt, highWaterMarkBytes: PAGE_BYTES });
  try {
    for (;;) {
      const records = await iterator.nextv(4096);
      if (records.length === 0) return;
      yield records.map(([key, value]) => [key.slice(prefix.length), value]);
    }
  } finally {
    await iterator.close();
  }
}
