// Tells what a map's indexes would say to a restore or an import, before that clears or writes anything.
import { hash } from 'node:crypto';
import { SojournError } from '@sojourn/serializer';
import type { Trial } from '@sojourn/serializer/protocol';
import { tooLarge } from '../base/errors.js';
import type { KeyedValue } from '../model/entry.js';
import { canBeDuplicate } from '../model/index-key.js';
import { exactly } from '../model/index-range.js';
import { keyOfRow } from '../model/spans.js';
import type { Runner } from '../runner/runner.js';
import type { Snapshot } from '../store/store.js';
import type { Catalog, Catalogs, Index } from './catalog.js';
import { newRecord } from './catalog-record.js';
import { findIndexKeys } from './entry-keys.js';

export interface TrialRequest {
  readonly map: string;
  readonly entries: readonly KeyedValue[];
  /** Of the indexes that are to be made afterwards. */
  readonly definitions: readonly Uint8Array[];
  /** The map is to be cleared first, and its indexes of the same names dropped. */
  readonly replaces: boolean;
  /** As an import does, and a restore does not. */
  readonly firesTriggers: boolean;
}

interface TrialServices {
  readonly runner: Runner;
  readonly catalogs: Catalogs;
}

/** Throws if one of the definitions could not be made. Gives the indexes that the entries will meet. */
async function indexesMet(
  { catalogs, runner: { code, limits } }: TrialServices,
  catalog: Catalog,
  { definitions, replaces }: TrialRequest,
): Promise<readonly Index[]> {
  if (definitions.length > limits.indexes)
    throw tooLarge("The number of a map's indexes", 'indexes', limits);
  const names = new Set<string>();
  for (const definition of definitions) {
    if (definition.length > limits.indexBytes)
      throw tooLarge("An index's function with its captures", 'indexBytes', limits);
    const wanted = await catalogs.indexOf(newRecord(definition, code.libraries));
    void wanted.function;
    names.add(wanted.name);
    if (replaces || (catalog.find(wanted.name)?.isSameAs(wanted) ?? true)) continue;
    throw new SojournError(
      'INVALID_ARGUMENT',
      `The index ${JSON.stringify(wanted.name)} exists already, with another function or other options. Drop it first.`,
    );
  }
  const others = catalog.maintained.filter(({ name }) => !names.has(name));
  if (others.length + names.size > limits.indexes)
    throw tooLarge("The number of a map's indexes", 'indexes', limits, 'Drop one first.');
  return replaces ? others : catalog.maintained;
}

export async function tryEntries(
  services: TrialServices,
  snapshot: Snapshot,
  request: TrialRequest,
): Promise<Trial> {
  const catalog = await services.catalogs.load(snapshot.head.catalog);
  const claims: Trial['claims'][number][] = [];
  for (const index of await indexesMet(services, catalog, request)) {
    const own: { at: number; indexKey: string }[] = [];
    for (const [at, indexKeys] of (
      await findIndexKeys(services.runner, index, request.entries)
    ).entries()) {
      const error = indexKeys instanceof SojournError ? indexKeys : indexKeys.fault?.();
      if (error !== undefined) return { refusal: { at, message: error.message }, claims: [] };
      for (const indexKey of index.unique ? (indexKeys as readonly string[]) : [])
        if (canBeDuplicate(indexKey)) own.push({ at, indexKey });
    }
    const reads = own.map(({ indexKey }) => ({ span: index.spanOf(exactly(indexKey)), limit: 1 }));
    const pages = request.replaces || reads.length === 0 ? [] : await snapshot.readIndex(reads);
    for (const [nth, { at, indexKey }] of own.entries()) {
      const [read, row] = [reads[nth], pages[nth]?.rows[0]];
      const holder = read && row !== undefined ? keyOfRow(read.span, row) : null;
      claims.push([at, index.name, hash('sha256', indexKey, 'base64').slice(0, 22), holder]);
    }
  }
  return { refusal: null, claims };
}
