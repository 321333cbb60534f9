// Facts as rules and calls see them. `live/views/facts-keeper.ts` keeps them.
import { invalid } from '@sojourn/serializer/arguments';
import { checkKey } from '@sojourn/serializer/protocol';
import { tooLarge } from '../base/errors.js';
import type { TypedFacts } from '../base/rule-types.js';
import type { Write } from '../model/entry.js';
import type { Runner } from '../runner/runner.js';
import type { Head } from '../store/store.js';
import type { Claims } from './claims.js';
import { compile, type UserFunction } from './compile.js';

export interface FactsDefinition extends UserFunction {
  /** Each once. */
  readonly maps: readonly string[];
}

/** One connection's hold on its user's facts. */
export interface KeptFacts {
  readonly maps: readonly string[];
  /** Undefined until the function has run, and while it fails. */
  readonly result: { readonly value: unknown } | undefined;
  /** Whether none of the commits that were noted can have changed the result. */
  readonly isCurrent: boolean;
  /**
   * Notes every commit that the maps have now, or had at `heads`. This runs no function of the user's
   * facts. Undefined if there is nothing to wait for.
   */
  sync(heads?: readonly Head[]): Promise<void> | undefined;
  /** Waits until the result is that of a moment after the commits that were noted. Rejects after `release`. */
  settle(): Promise<void> | undefined;
  /** Whether these writes, which are not durable yet, may overlap what the current result was made of. */
  mayChangeBy(map: string, writes: readonly Write[]): boolean;
  release(): void;
}

/** `onChange` hears of each new result, in order. */
export type KeepFacts = (
  definition: FactsDefinition,
  claims: Claims,
  onChange: () => void,
) => KeptFacts;

export function defineFacts(runner: Runner, given: TypedFacts): FactsDefinition {
  const { limits } = runner;
  const maps = [...new Set(given.maps)];
  if (maps.length === 0) throw invalid("The option facts.maps needs a map, as in ['members'].");
  if (maps.length > limits.transactionMaps)
    throw tooLarge('The number of facts.maps', 'transactionMaps', limits);
  for (const map of maps) checkKey(map, limits.keyBytes, 'A name in facts.maps');
  return { maps, ...compile(runner, 'facts.of', 'facts', given.of) };
}
