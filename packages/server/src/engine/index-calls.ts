// The calls that change a map's catalog. The builder does the rest.

import { SojournError } from '@sojourn/serializer';
import { manifestOf } from '@sojourn/serializer/internal';
import { findAnyImpurity } from '../analysis/impurity.js';
import { tooLarge } from '../base/errors.js';
import type { Limits } from '../base/limits.js';
import type { CheckedVisitor } from '../code/registry.js';
import type { Catalog, Index } from '../indexes/catalog.js';
import { type IndexRecord, newRecord } from '../indexes/catalog-record.js';
import { encodeDefinition } from '../indexes/definition.js';
import type { Services } from '../transaction/services.js';
import { succeeded } from './answer.js';
import type { Call } from './call.js';
import type { Caller } from './caller.js';
import type { EngineContext } from './context.js';
import { dropSome, stageRecord } from './index-steps.js';
import { inLockedRound, inPrivateRound } from './round.js';

/** An id is one byte of a row. */
export const MAX_ID = 254;

function describe({ unique, multi }: Index): string {
  return `{ unique: ${unique}, multi: ${multi} }`;
}

function differenceOf(existing: Index, wanted: Index): SojournError | undefined {
  const hasOptions = describe(existing) === describe(wanted);
  if (hasOptions && existing.function.identity === wanted.function.identity) return undefined;
  const other = hasOptions
    ? `another function: ${existing.source.slice(0, 400)}`
    : `other options: ${describe(existing)}`;
  return new SojournError(
    'INVALID_ARGUMENT',
    `The index ${JSON.stringify(existing.name)} exists already. Drop it first, or choose another name. It has ${other}`,
  );
}

export interface IndexOptions {
  readonly name: string;
  readonly unique: boolean;
  readonly multi: boolean;
  readonly isRestored: boolean;
  readonly visitor: CheckedVisitor;
}

/** The record of a new index, less its id. */
export function recordOf(
  { name, unique, multi, isRestored, visitor }: IndexOptions,
  { limits, code }: Services,
): IndexRecord {
  const impurity = visitor.codes.map(({ program }) => findAnyImpurity(program)).find(Boolean);
  if (impurity !== undefined) {
    throw new SojournError(
      'INVALID_ARGUMENT',
      `The function of an index cannot use ${impurity}: an entry must always get the same value. ` +
        'Index the stored field, and compare it with a capture in the query.',
    );
  }
  // Its refusal would count as a throw, and leave entries out with no word.
  if (manifestOf(visitor.captures).hasGuards) {
    throw new SojournError(
      'UNSERIALIZABLE',
      'The function of an index cannot pass on a captured instance whose methods do not travel. ' +
        'Declare plain data, such as a number, a string or a Date.',
    );
  }
  const definition = encodeDefinition({ name, unique, multi, ...visitor });
  if (definition.length > limits.indexBytes)
    throw tooLarge("An index's function with its captures", 'indexBytes', limits);
  return newRecord(definition, code.libraries, isRestored);
}

export function lowestFreeId(records: readonly IndexRecord[]): number {
  let id = 1;
  while (records.some((record) => record.id === id)) id++;
  return id;
}

function freeId({ all, maintained }: Catalog, limits: Limits): number {
  const id = lowestFreeId(all.map(({ record }) => record));
  if (id <= MAX_ID && maintained.length < limits.indexes) return id;
  throw tooLarge("The number of a map's indexes", 'indexes', limits, 'Drop one first.');
}

/** Puts the index into the map's catalog, unless it is there. `ifNew` refuses an index that is not. */
export function addIndex(
  context: EngineContext,
  caller: Caller,
  name: string,
  wanted: Index,
  ifNew: SojournError | undefined,
): Promise<void> {
  const map = context.mapNamed(name);
  return inLockedRound(context, map.alone, async (round) => {
    await round.open([], 0);
    caller.signal.throwIfAborted();
    const catalog = round.catalogOf(map);
    const existing = catalog.find(wanted.name);
    const refusal = existing
      ? differenceOf(existing, wanted)
      : (ifNew ?? context.mapLimit.occupy(new Set([map.name])));
    if (refusal !== undefined) throw refusal;
    if (existing !== undefined) return;
    const id = freeId(catalog, context.limits);
    const state = map.size === 0 ? 'ready' : 'building';
    stageRecord(round, map, id, { ...wanted.record, id, state });
  });
}

/** The rows that one commit cannot remove are left to the builder. */
export async function dropIndex(context: EngineContext, call: Call, name: string): Promise<void> {
  const { map } = call;
  let isGone = false;
  await context.locks.hold(call.maps, async () => {
    await inPrivateRound(context, call.maps, async (round) => {
      await round.open([call], 0, []);
      call.caller.signal.throwIfAborted();
      const replay = round.replayOf(call);
      const index = round.catalogOf(map).find(name);
      if (replay === undefined && index !== undefined) await dropSome(round, map, index);
      round.answer(call, replay ?? succeeded(index !== undefined));
      isGone = replay === undefined || index === undefined;
    });
    // Under the lock, so that it cannot reach a later createIndex of the same name.
    if (isGone) context.noteDroppedIndex(map.name, name);
  });
}
