// The indexes and triggers of a map, as its head keeps them. docs/storage.md has the layout.
import { SojournError } from '@sojourn/serializer';
import { packArray, unpackArray } from '@sojourn/serializer/messagepack';
import type { Libraries } from '../code/libraries.js';
import { unreadable } from '../store/failures.js';
import { decodeDefinition } from './definition.js';

/** The format of new rows, and the version of a catalog with no trigger. In version 1, bytes were not indexed. */
export const ROW_FORMAT = 2;
/** A server that does not know this version refuses the map, so no write of it goes round a trigger. */
const WITH_TRIGGERS = 3;

/** Writes keep up the rows of one that is `building` or `ready`. */
export type IndexState = 'building' | 'ready' | 'dropping';

export interface IndexRecord {
  /** The first byte of its rows, from 1 on. It is free again once the record is gone. */
  readonly id: number;
  /** An encoded `IndexDefinition`. */
  readonly definition: Uint8Array;
  readonly state: IndexState;
  /** While it is built: the last key that has its rows, and how many have. */
  readonly builtUpTo: string | null;
  readonly builtCount: number;
  /** While it is dropped because its build failed: the error's code and message. */
  readonly failure: readonly [code: string, message: string] | null;
  /** The version of the libraries that its rows were made with, if its function captures any. */
  readonly libraries: string | null;
  /** The version under which its rows were made. */
  readonly rowFormat: number;
  /** It was built before, from these entries, so this build takes those that a new index would refuse. */
  readonly isRestored: boolean;
}

/** In their stored order. Version 1 ends after `failure` or `libraries`. */
const FIELDS = [
  ...['id', 'definition', 'state', 'builtUpTo', 'builtCount', 'failure'],
  ...['libraries', 'rowFormat', 'isRestored'],
] as (keyof IndexRecord)[];

export const UNBUILT = {
  state: 'building',
  builtUpTo: null,
  builtCount: 0,
  failure: null,
  rowFormat: ROW_FORMAT,
} as const;

/** The record of an index that has no id yet. */
export function newRecord(
  definition: Uint8Array,
  libraries: Libraries,
  isRestored = false,
): IndexRecord {
  const version = libraries.versionFor(decodeDefinition(definition).captures);
  return { id: 0, definition, ...UNBUILT, libraries: version, isRestored };
}

export interface CatalogRecord {
  readonly indexes: readonly IndexRecord[];
  /** Encoded `TriggerDefinition`s, in the order of their names. */
  readonly triggers: readonly Uint8Array[];
}

export function encodeCatalog(
  indexes: readonly IndexRecord[],
  triggers: readonly { readonly bytes: Uint8Array }[],
): Uint8Array {
  const records = indexes.map((record) => FIELDS.map((name) => record[name]));
  if (triggers.length > 0)
    return packArray([WITH_TRIGGERS, triggers.map(({ bytes }) => bytes), ...records]);
  return records.length > 0 ? packArray([ROW_FORMAT, ...records]) : new Uint8Array(0);
}

export function decodeCatalog(bytes: Uint8Array | undefined): CatalogRecord {
  if (bytes === undefined) return { indexes: [], triggers: [] };
  const [version, ...records] = unpackArray(bytes);
  const isBytes = (field: unknown): boolean => field instanceof Uint8Array;
  if (typeof version !== 'number') throw unreadable('the catalog of a map');
  if (![1, ROW_FORMAT, WITH_TRIGGERS].includes(version)) {
    throw new SojournError(
      'VERSION_MISMATCH',
      'A newer server made an index or a trigger of this map. Upgrade this one.',
    );
  }
  const triggers = version === WITH_TRIGGERS ? records.shift() : [];
  const isCatalog =
    Array.isArray(triggers) &&
    triggers.every(isBytes) &&
    records.every((fields) => Array.isArray(fields) && isBytes(fields[1]));
  if (!isCatalog) throw unreadable('the catalog of a map');
  const indexes = (records as unknown[][]).map((fields) => {
    const stored = Object.fromEntries(fields.map((field, at) => [FIELDS[at], field]));
    return { libraries: null, rowFormat: 1, isRestored: false, ...stored } as IndexRecord;
  });
  return { indexes, triggers };
}

/** What a backup carries of a catalog. */
export function definitionsIn(catalog: Uint8Array | undefined): {
  definitions: Uint8Array[];
  triggers: Uint8Array[];
} {
  const { indexes, triggers } = decodeCatalog(catalog);
  const kept = indexes.filter(({ state }) => state !== 'dropping');
  return { definitions: kept.map(({ definition }) => definition), triggers: [...triggers] };
}
