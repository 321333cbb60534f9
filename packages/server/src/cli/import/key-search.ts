import { escapeLine } from '../../base/escape.js';
import { KeyOwners } from './key-owners.js';
import { keyOf, keyPart } from './keys.js';
import type { ReadRecords, SourceRecord } from './record.js';

const MAX_FIELDS = 24;
const MAX_PARTS = 4;
/** So that a key of `MAX_PARTS` is within what a server takes by default. */
const MAX_PART_BYTES = 250;
/** The search gives up once its failed tries have read so much, each counted as a batch at least. */
const MAX_RECORDS_READ = 500_000;
const RECORDS_PER_TRY = 2000;

/** A fraction is a measurement, which is unique only by chance. */
function isSuitable(record: SourceRecord, name: string): boolean {
  const part = keyPart(record, name);
  if (part === undefined || Buffer.byteLength(part) > MAX_PART_BYTES) return false;
  return !/^\s*-?\d*[.,]\d+\s*$/.test(part);
}

/** The fields worth trying: those that the user asked for, then ids, then the rest from the left. */
function fieldsToTry(first: SourceRecord, asked: string[], isAlone: boolean): string[] {
  // A name that is a number, such as a year, heads measurements. One with escapes cannot be pasted.
  const names = Object.keys(first.fields).filter((n) => !/^\d+$/.test(n) && escapeLine(n) === n);
  const ids = names.filter((name) => /^_?(id|key|uuid)$/i.test(name));
  // In a single record every field is unique, which shows nothing.
  const ordered = [...new Set([...asked, ...ids, ...(isAlone ? [] : names)])];
  return ordered.filter((name) => isSuitable(first, name)).slice(0, MAX_FIELDS);
}

/** Each set of up to `size` of `names`: after its subsets, and before any with a later name. */
function* combinations(names: string[], size: number): Generator<string[]> {
  if (size === 0) return;
  for (const [at, last] of names.entries()) {
    yield [last];
    for (const rest of combinations(names.slice(0, at), size - 1)) yield [...rest, last];
  }
}

async function recordAt(read: ReadRecords, index: number): Promise<SourceRecord | undefined> {
  let before = 0;
  for await (const records of read()) {
    if (index < before + records.length) return records[index - before];
    before += records.length;
  }
  return undefined;
}

/** The first record that `names` give no key of its own, and the earlier one that has its key. */
async function firstFault(
  read: ReadRecords,
  names: string[],
): Promise<{ index: number; record: SourceRecord; owner?: number } | undefined> {
  const owners = new KeyOwners();
  let index = 0;
  for await (const records of read()) {
    for (const record of records) {
      if (!names.every((name) => isSuitable(record, name))) return { index, record };
      const key = keyOf(record, names) as string;
      const owner = owners.get(key);
      if (owner !== undefined) return { index, record, owner };
      owners.set(key, index++);
    }
  }
  return undefined;
}

/**
 * Fields that give every record a key of its own, checked against the whole file. The records on
 * which one try fails rule out most others without a reading.
 */
export async function findKeyFields(
  read: ReadRecords,
  asked: string[],
): Promise<string[] | undefined> {
  const first = await recordAt(read, 0);
  if (!first) return undefined;
  const fields = fieldsToTry(first, asked, !(await recordAt(read, 1)));
  const witnesses: [record: SourceRecord, twin: SourceRecord | undefined][] = [];
  let recordsRead = 0;
  for (const names of combinations(fields, MAX_PARTS)) {
    const isRuledOut = witnesses.some(
      ([record, twin]) =>
        !names.every((name) => isSuitable(record, name)) ||
        (twin && keyOf(twin, names) === keyOf(record, names)),
    );
    if (isRuledOut) continue;
    if (recordsRead > MAX_RECORDS_READ) break;
    const fault = await firstFault(read, names);
    if (!fault) return names;
    const { index, record, owner } = fault;
    witnesses.push([record, owner === undefined ? undefined : await recordAt(read, owner)]);
    recordsRead += Math.max(index, RECORDS_PER_TRY);
  }
  return undefined;
}
