// What the writes of a round do to the indexes of its maps.
import { SojournError } from '@sojourn/serializer';
import { Catalog, type Index } from '../indexes/catalog.js';
import { findTokens, type KeyedValue, type Tokens, tokensInPlace } from '../indexes/tokens.js';
import { invariant } from '../invariant.js';
import { exactly } from '../ordering/index-range.js';
import { canBeDuplicate } from '../ordering/token.js';
import { Pacer, StepMeter, type Steps } from '../pacing.js';
import type { Services } from '../services.js';
import { indexRow, type Span, type SpanRead } from '../store/spans.js';
import type { MapState } from './map-state.js';

/** A write as far as indexes care. No value stands for no entry. */
export interface ValueChange {
  readonly map: MapState;
  readonly key: string;
  readonly before: Uint8Array | undefined;
  readonly after: Uint8Array | undefined;
}

/** `unready`: it takes `prepare`, and loading the spans that that gives, to tell. */
export type Verdict = SojournError | 'unready' | undefined;

/** The keys that have a token, or undefined if that must be loaded. */
export type FindHolders = (map: MapState, span: Span) => readonly string[] | undefined;

interface KnownTokens {
  readonly key: string;
  readonly catalog: Catalog;
  /** For each maintained index. */
  readonly tokens: (Tokens | undefined)[];
}

/** What one check weighs, for pacing. */
const CHECK_BYTES = 2048;
const NO_TOKENS: readonly string[] = [];
/** A unique token has one row. The second shows that there is no more to read. */
export const HOLDER_ROWS = 2;

function without(tokens: readonly string[], others: readonly string[]): readonly string[] {
  if (others.length === 0) return tokens;
  const set = others.length > 8 ? new Set(others) : undefined;
  return tokens.filter((token) => !(set?.has(token) ?? others.includes(token)));
}

export function duplicateError(index: Index, map: string, detail: string): SojournError {
  const where = `The unique index ${JSON.stringify(index.name)} of the map ${JSON.stringify(map)}`;
  return new SojournError('CONSTRAINT_VIOLATED', `${where} ${detail}`);
}

/** `instanceof` is slow for this class. */
function isRefusal(tokens: Tokens): tokens is SojournError {
  return !Array.isArray(tokens);
}

interface Move {
  readonly gained: readonly string[];
  readonly after: readonly string[];
}

function* checkUnique(
  index: Index,
  map: MapState,
  moves: ReadonlyMap<string, Move>,
  findHolders: FindHolders,
): Steps<Verdict> {
  const meter = new StepMeter();
  const claimed = new Set<string>();
  for (const [key, { gained }] of moves) {
    for (const token of gained) {
      const holders = findHolders(map, index.spanOf(exactly(token)));
      if (holders === undefined) return 'unready';
      const keepsIt = (holder: string): boolean =>
        holder !== key && (moves.get(holder)?.after.includes(token) ?? true);
      if (claimed.has(token) || holders.some(keepsIt)) {
        const detail = `has the value of the key ${JSON.stringify(key)} for another key already.`;
        return duplicateError(index, map.name, detail);
      }
      claimed.add(token);
      if (meter.add(CHECK_BYTES)) yield;
    }
  }
  return undefined;
}

export class Indexer {
  readonly #services: Services;
  /** Only of maps that have indexes. */
  readonly #catalogs = new Map<MapState, Catalog>();
  readonly #known = new Map<Uint8Array, KnownTokens>();

  constructor(services: Services) {
    this.#services = services;
  }

  /** Whether no map of the round has an index. */
  get isIdle(): boolean {
    return this.#catalogs.size === 0;
  }

  /** Reads the catalogs from the maps' heads. Gives a promise only if it has to wait. */
  open(maps: readonly MapState[]): Promise<unknown> | undefined {
    const { catalogs } = this.#services;
    let loading: Promise<unknown>[] | undefined;
    for (const map of maps) {
      const bytes = map.head.catalog;
      const catalog = catalogs.peek(bytes);
      if (catalog === Catalog.EMPTY) this.#catalogs.delete(map);
      else if (catalog !== undefined) this.#catalogs.set(map, catalog);
      else {
        loading ??= [];
        loading.push(catalogs.load(bytes).then((loaded) => this.#catalogs.set(map, loaded)));
      }
    }
    return loading && Promise.all(loading);
  }

  catalogOf(map: MapState): Catalog {
    return this.#catalogs.get(map) ?? Catalog.EMPTY;
  }

  forgetTokens(): void {
    this.#known.clear();
  }

  /** Judges the writes of one call as they stand at its end. Each `before` is from its start. */
  *check(changes: readonly ValueChange[], findHolders: FindHolders): Steps<Verdict> {
    const meter = new StepMeter();
    /** The last write of each key that gains or loses a value of a unique index, by index. */
    let moves: Map<Index, Map<MapState, Map<string, Move>>> | undefined;
    for (const change of changes) {
      const { map, key } = change;
      const { maintained } = this.catalogOf(map);
      for (let at = 0; at < maintained.length; at++) {
        const index = maintained[at] as Index;
        const before = this.#tokensInPlace(map, key, change.before, at);
        const after = this.#tokensInPlace(map, key, change.after, at);
        if (before === undefined || after === undefined) return 'unready';
        if (isRefusal(after)) return after;
        if (isRefusal(before)) return before;
        if (after.fault && !before.fault) return after.fault();
        if (meter.add(CHECK_BYTES)) yield;
        if (!index.unique) continue;
        const gained = without(after, before).filter(canBeDuplicate);
        const isMove = gained.length > 0 || without(before, after).length > 0;
        if (!isMove && !moves?.get(index)?.get(map)?.has(key)) continue;
        moves ??= new Map();
        const byMap = moves.get(index) ?? new Map<MapState, Map<string, Move>>();
        moves.set(index, byMap.set(map, (byMap.get(map) ?? new Map()).set(key, { gained, after })));
      }
    }
    for (const [index, byMap] of moves ?? []) {
      for (const [map, byKey] of byMap) {
        const verdict = yield* checkUnique(index, map, byKey, findHolders);
        if (verdict !== undefined) return verdict;
      }
    }
    return undefined;
  }

  /** Finds the tokens that `check` and `rowChanges` need, and gives the spans that `check` will read. */
  async prepare(
    changes: readonly ValueChange[],
    mayWait: boolean,
  ): Promise<Map<MapState, SpanRead[]>> {
    const spans = new Map<MapState, SpanRead[]>();
    const pacer = new Pacer();
    for (const [map, catalog] of this.#catalogs) {
      const own = changes.filter((change) => change.map === map);
      const reads: SpanRead[] = [];
      for (const [at, index] of catalog.maintained.entries()) {
        await this.#findMissing(map, own, at, mayWait);
        for (const change of index.unique ? own : []) {
          const [before, after] = [change.before, change.after].map((value) =>
            value ? this.#knownOf(map, change.key, value).tokens[at] : NO_TOKENS,
          );
          if (!before || !after || isRefusal(before) || isRefusal(after)) continue;
          for (const token of without(after, before).filter(canBeDuplicate))
            reads.push({ span: index.spanOf(exactly(token)), limit: HOLDER_ROWS });
          if (pacer.isDue) await pacer.pause();
        }
      }
      if (reads.length > 0) spans.set(map, reads);
    }
    return spans;
  }

  /** Calls `note` for each row that the write adds or removes. Its tokens must be known. */
  rowChanges(
    { map, key, before, after }: ValueChange,
    note: (row: string, isPresent: boolean) => void,
  ): void {
    for (const [at, { prefix }] of this.catalogOf(map).maintained.entries()) {
      const [old, next] = [
        this.#requireTokens(map, key, before, at),
        this.#requireTokens(map, key, after, at),
      ];
      if (old.length === 1 && next.length === 1 && old[0] === next[0]) continue;
      for (const token of without(old, next)) note(indexRow(prefix + token, key), false);
      for (const token of without(next, old)) note(indexRow(prefix + token, key), true);
    }
  }

  #requireTokens(
    map: MapState,
    key: string,
    value: Uint8Array | undefined,
    at: number,
  ): readonly string[] {
    const tokens = this.#tokensInPlace(map, key, value, at);
    invariant(tokens !== undefined, 'a write is staged only once its tokens are known');
    if (isRefusal(tokens)) throw tokens;
    return tokens;
  }

  async #findMissing(
    map: MapState,
    changes: readonly ValueChange[],
    at: number,
    mayWait: boolean,
  ): Promise<void> {
    const missing = new Map<KnownTokens, KeyedValue>();
    const pacer = new Pacer();
    for (const [nth, { key, before, after }] of changes.entries()) {
      if (nth % 1024 === 1023 && pacer.isDue) await pacer.pause();
      for (const value of [before, after]) {
        const known = value && this.#knownOf(map, key, value);
        if (known && known.tokens[at] === undefined) missing.set(known, { key, value });
      }
    }
    const index = this.catalogOf(map).maintained[at] as Index;
    const found = await findTokens(this.#services, index, [...missing.values()], mayWait);
    for (const [nth, known] of [...missing.keys()].entries()) known.tokens[at] = found[nth];
  }

  #tokensInPlace(
    map: MapState,
    key: string,
    value: Uint8Array | undefined,
    at: number,
  ): Tokens | undefined {
    if (value === undefined) return NO_TOKENS;
    const { tokens, catalog } = this.#knownOf(map, key, value);
    tokens[at] ??= tokensInPlace(this.#services, catalog.maintained[at] as Index, { key, value });
    return tokens[at];
  }

  /** By the bytes' identity: an entry that one call writes is the one that the next replaces. */
  #knownOf(map: MapState, key: string, value: Uint8Array): KnownTokens {
    const catalog = this.catalogOf(map);
    let known = this.#known.get(value);
    if (known?.key !== key || known.catalog !== catalog) {
      known = { key, catalog, tokens: [] };
      this.#known.set(value, known);
    }
    return known;
  }
}
