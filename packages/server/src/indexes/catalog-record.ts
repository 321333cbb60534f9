// The indexes of a map, as its head keeps them. docs/storage.md has the layout.
import { SojournError } from '@sojourn/serializer';
import { packArray, unpackArray } from '@sojourn/serializer/messagepack';
import type { Libraries } from '../code/libraries.js';
import { decodeDefinition, unreadable } from './definition.js';

/** It is also the format of new rows. In version 1, bytes were not indexed. */
export const VERSION = 2;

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
  rowFormat: VERSION,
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

export function encodeCatalog(records: readonly IndexRecord[]): Uint8Array {
  if (records.length === 0) return new Uint8Array(0);
  return packArray([VERSION, ...records.map((record) => FIELDS.map((name) => record[name]))]);
}

export function decodeCatalog(bytes: Uint8Array | undefined): IndexRecord[] {
  if (bytes === undefined) return [];
  const [version, ...records] = unpackArray(bytes);
  const isRecord = (fields: unknown): boolean =>
    Array.isArray(fields) && fields[1] instanceof Uint8Array;
  if (typeof version !== 'number') throw unreadable('the catalog of a map');
  if (version !== 1 && version !== VERSION) {
    throw new SojournError(
      'VERSION_MISMATCH',
      'A newer server made an index of this map. Upgrade this one.',
    );
  }
  if (!records.every(isRecord)) throw unreadable('the catalog of a map');
  return (records as unknown[][]).map((fields) => {
    const stored = Object.fromEntries(fields.map((field, at) => [FIELDS[at], field]));
    return { libraries: null, rowFormat: 1, isRestored: false, ...stored } as IndexRecord;
  });
}

/** Those that a backup carries. */
export function definitionsIn(catalog: Uint8Array | undefined): Uint8Array[] {
  return decodeCatalog(catalog).flatMap(({ state, definition }) =>
    state === 'dropping' ? [] : [definition],
  );
}
