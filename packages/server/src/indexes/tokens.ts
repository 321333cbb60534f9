// Finds the tokens of entries: in the interpreter where it can, and otherwise in the sandbox.
import { SojournError } from '@sojourn/serializer';
import { holdsCode } from '@sojourn/serializer/internal';
import { tooLarge } from '../errors.js';
import { startRun } from '../interpreter/run.js';
import { type EntryTokens, IRREGULAR } from '../ordering/token.js';
import { Pacer } from '../pacing.js';
import { runOnEntries, Stopped } from '../sandbox/entry-jobs.js';
import { limitError, showSource } from '../sandbox/failures.js';
import { Ambient } from '../sandbox/guest/ambient.js';
import type { Services } from '../services.js';
import type { Index } from './catalog.js';

export interface KeyedValue {
  readonly key: string;
  readonly value: Uint8Array;
}

/** With a `fault`, the index cannot vouch for the entry. It may be there already, but not be added. */
export type TokenList = readonly string[] & { readonly fault?: () => SojournError };

/** An error if the function does not end for the entry, or gives too many items. */
export type Tokens = TokenList | SojournError;

const SILENT = new Ambient(null, 0, 0);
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
  { limits }: Services,
  index: Index,
  { key, value }: KeyedValue,
  { tokens, fault }: EntryTokens,
): Tokens {
  if (tokens.length > limits.indexItems) {
    const what = `The number of items that the key ${JSON.stringify(key)} has in the index ${JSON.stringify(index.name)}`;
    return tooLarge(what, 'indexItems', limits);
  }
  if (tokens.at(-1) !== IRREGULAR && isIrregular(value)) tokens.push(IRREGULAR);
  const isFault = fault === 'is impure' || (fault !== null && index.unique);
  return isFault ? Object.assign(tokens, { fault: () => faultError(index, key, fault) }) : tokens;
}

function faultError(
  { name, source }: Index,
  key: string,
  fault: EntryTokens['fault'],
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

/** Undefined if only the sandbox can tell. Not during another run. */
export function tokensInPlace(
  services: Services,
  index: Index,
  entry: KeyedValue,
): Tokens | undefined {
  if (!services.interprets || !index.isUsable) return undefined;
  startRun(services.limits, SILENT);
  let tokens: EntryTokens;
  try {
    tokens = index.function.keyFunction.tokensOf(entry.value, entry.key);
  } catch {
    return undefined;
  }
  return finish(services, index, entry, tokens);
}

/** Unless it `mayWait`, it stops at the first entry that is too slow for a shared process. */
export async function findTokens(
  services: Services,
  index: Index,
  entries: readonly KeyedValue[],
  mayWait: boolean,
): Promise<(Tokens | undefined)[]> {
  const pacer = new Pacer();
  const found: (Tokens | undefined)[] = [];
  const left: number[] = [];
  for (const [at, entry] of entries.entries()) {
    found.push(tokensInPlace(services, index, entry) ?? (await refusalOf(services, index, entry)));
    if (found[at] === undefined) left.push(at);
    if (at % 8 === 7 && pacer.isDue) await pacer.pause();
  }
  const outcomes = await runOnEntries<KeyedValue, EntryTokens>(
    services,
    left.map((at) => entries[at] as KeyedValue),
    { mayWait, sizeOf: ({ value }) => value.length, jobOf: (batch) => jobOf(index, batch) },
  );
  for (const [nth, outcome] of outcomes.entries()) {
    const at = left[nth] as number;
    const entry = entries[at] as KeyedValue;
    found[at] =
      outcome instanceof Stopped
        ? stopError(services, index, entry, outcome)
        : finish(services, index, entry, outcome);
  }
  return found;
}

/** Throws the error of an entry that has no tokens. */
export async function requireTokens(
  services: Services,
  index: Index,
  entries: readonly KeyedValue[],
): Promise<TokenList[]> {
  const found = await findTokens(services, index, entries, true);
  const error = found.find((tokens) => tokens instanceof SojournError);
  if (error !== undefined) throw error;
  return found as TokenList[];
}

async function refusalOf(
  { code }: Services,
  index: Index,
  { value }: KeyedValue,
): Promise<SojournError | undefined> {
  try {
    void index.function;
    await code.admitValues([value]);
    return undefined;
  } catch (error) {
    if (error instanceof SojournError) return error;
    throw error;
  }
}

function jobOf(index: Index, entries: readonly KeyedValue[]) {
  const [keys, values] = [entries.map(({ key }) => key), entries.map(({ value }) => value)];
  return {
    kind: 'tokens',
    keyOf: index.function.visitor,
    multi: index.multi,
    keys,
    values,
  } as const;
}

function stopError(
  { limits }: Services,
  index: Index,
  { key }: KeyedValue,
  { cause }: Stopped,
): SojournError {
  const wayOut = `It is the function of the index ${JSON.stringify(index.name)}.`;
  return limitError(cause, limits, 'callMs', [index.function.visitor], key, wayOut);
}
