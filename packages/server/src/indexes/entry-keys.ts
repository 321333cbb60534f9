// Finds the index keys of entries: in the interpreter where it can, and otherwise in the sandbox.

import { SojournError } from '@sojourn/serializer';
import { holdsCode } from '@sojourn/serializer/internal';
import { tooLarge } from '../base/errors.js';
import { required } from '../base/invariant.js';
import type { Limits } from '../base/limits.js';
import { GiveUp } from '../interpreter/budget.js';
import { type KeyedValue, valuesOfWrites, type Write } from '../model/entry.js';
import type { IndexKeysJob } from '../model/entry-jobs.js';
import { limitError, type Stop, showSource } from '../model/failures.js';
import { type EntryIndexKeys, IRREGULAR } from '../model/index-key.js';
import type { SortKey } from '../model/sort-key.js';
import { indexRow } from '../model/spans.js';
import type { Visitor } from '../model/visitor.js';
import { askAll, type EntryFunction } from '../runner/entry-function.js';
import type { Runner } from '../runner/runner.js';
import { SILENT } from '../semantics/ambient.js';
import type { Index } from './catalog.js';

/** With a `fault`, the index cannot vouch for the entry. It may be there already, but not be added. */
export type IndexKeyList = readonly string[] & { readonly fault?: () => SojournError };

/** An error if the function does not end for the entry, or gives too many items. */
export type IndexKeys = IndexKeyList | SojournError;

const NULL_VALUE = 0xc0;
/** The two names, each after the byte that a short string starts with. */
const CONVERTERS = ['\xa8toString', '\xa7valueOf'].map((name) => Buffer.from(name, 'latin1'));

/**
 * Whether a plain read or comparison can throw on the value: it is `null`, holds a closure, or has
 * a field that takes the place of a conversion.
 */
function isIrregular(value: Uint8Array): boolean {
  if (holdsCode(value) || value[1] === NULL_VALUE) return true;
  return CONVERTERS.some((name) => Buffer.prototype.indexOf.call(value, name) !== -1);
}

function finish(
  limits: Limits,
  index: Index,
  { key, value }: KeyedValue,
  { indexKeys, fault }: EntryIndexKeys,
): IndexKeys {
  if (indexKeys.length > limits.indexItems) {
    const what = `The number of items that the key ${JSON.stringify(key)} has in the index ${JSON.stringify(index.name)}`;
    return tooLarge(what, 'indexItems', limits);
  }
  if (indexKeys.at(-1) !== IRREGULAR && isIrregular(value)) indexKeys.push(IRREGULAR);
  const isFault = fault === 'is impure' || (fault !== null && index.unique);
  return isFault
    ? Object.assign(indexKeys, { fault: () => faultError(index, key, fault) })
    : indexKeys;
}

function faultError(
  { name, source }: Index,
  key: string,
  fault: EntryIndexKeys['fault'],
): SojournError {
  const lead = `The function of the index ${JSON.stringify(name)}`;
  const where = `for the key ${JSON.stringify(key)}`;
  const message =
    fault === 'is impure'
      ? `${lead} used the clock or a random number ${where}, and an entry must always get the same ` +
        'value. Index the stored field, and compare it with a capture in the query.'
      : `${lead} ${fault} ${where}, so that entry could not be kept unique. It must give null, a ` +
        'boolean, a number, a bigint, a date, a string, bytes or an array of those. To leave an ' +
        'entry out, give undefined, as (u) => u.email?.toLowerCase() does.';
  return new SojournError('INVALID_ARGUMENT', message + showSource(source));
}

/** An index's function, as the runner asks it about entries. */
export class IndexKeyFinder implements EntryFunction<KeyedValue, IndexKeys> {
  readonly identity: Index;
  readonly #runner: Runner;

  constructor(runner: Runner, index: Index) {
    this.identity = index;
    this.#runner = runner;
  }

  inPlace(entry: KeyedValue): IndexKeys | undefined {
    const [index, runner] = [this.identity, this.#runner];
    if (!index.isUsable) return index.refusal;
    if (!runner.interprets) return undefined;
    const { keyFunction } = index.function;
    const found = runner.interpret(SILENT, () => keyFunction.indexKeysOf(entry.value, entry.key));
    return found instanceof GiveUp ? undefined : finish(runner.limits, index, entry, found);
  }

  valuesOf({ value }: KeyedValue): Uint8Array[] {
    return [value];
  }

  guestJob(entries: readonly KeyedValue[]): IndexKeysJob<Visitor> {
    const { function: keyOf, multi } = this.identity;
    const [keys, values] = [entries.map(({ key }) => key), entries.map(({ value }) => value)];
    return { kind: 'indexKeys', keyOf: keyOf.visitor, multi, keys, values };
  }

  fromGuest(entry: KeyedValue, reply: unknown): IndexKeys {
    return finish(this.#runner.limits, this.identity, entry, reply as EntryIndexKeys);
  }

  failed({ key }: KeyedValue, cause: SojournError | Stop): IndexKeys {
    if (cause instanceof SojournError) return cause;
    const { name, function: keyOf } = this.identity;
    const wayOut = `It is the function of the index ${JSON.stringify(name)}.`;
    return limitError(cause, this.#runner.limits, 'callMs', [keyOf.visitor], key, wayOut);
  }
}

/** `instanceof` is slow for errors. */
export function isIndexKeyList(indexKeys: IndexKeys): indexKeys is IndexKeyList {
  return Array.isArray(indexKeys);
}

export function findIndexKeys(
  runner: Runner,
  index: Index,
  entries: readonly KeyedValue[],
): Promise<IndexKeys[]> {
  return askAll(runner, new IndexKeyFinder(runner, index), entries);
}

/** None for a missing entry, and undefined for one on which the index's function fails. */
export type IndexRows = readonly SortKey[] | undefined;

/** The rows that each write's entry has in the index, before and after it. */
export async function findIndexRows(
  runner: Runner,
  index: Index,
  writes: readonly Write[],
): Promise<[before: IndexRows, after: IndexRows][]> {
  const found = await findIndexKeys(runner, index, valuesOfWrites(writes));
  let next = 0;
  const takeRows = (key: string): IndexRows => {
    const indexKeys = required(found[next++], 'each entry has index keys or an error');
    if (!isIndexKeyList(indexKeys)) return undefined;
    return indexKeys.map((indexKey) => indexRow(index.prefix + indexKey, key));
  };
  return writes.map(({ key, before, after }) => [
    before ? takeRows(key) : [],
    after ? takeRows(key) : [],
  ]);
}

/** Throws the error of an entry that has no index keys. */
export async function requireIndexKeys(
  ...args: Parameters<typeof findIndexKeys>
): Promise<IndexKeyList[]> {
  return (await findIndexKeys(...args)).map((indexKeys) => {
    if (isIndexKeyList(indexKeys)) return indexKeys;
    throw indexKeys;
  });
}
