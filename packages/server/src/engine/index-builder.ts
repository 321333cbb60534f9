// Builds and drops indexes in steps. Each step is a commit that also records how far it came, so any
// server can go on from there.
import { setMaxListeners } from 'node:events';
import { type ErrorCode, SojournError } from '@sojourn/serializer';
import { expected } from '../errors.js';
import type { Catalog, Index } from '../indexes/catalog.js';
import { encodeCatalog, type IndexRecord } from '../indexes/catalog-record.js';
import { type KeyedValue, requireTokens } from '../indexes/tokens.js';
import { exactly } from '../ordering/index-range.js';
import { BYTES, canBeDuplicate, PAST } from '../ordering/token.js';
import { nextTurn } from '../pacing.js';
import { indexRow } from '../store/spans.js';
import { STALE } from './committer.js';
import { holdersOf } from './constraints.js';
import type { EngineContext } from './context.js';
import { duplicateError, HOLDER_ROWS } from './indexer.js';
import type { MapState } from './map-state.js';
import { inPrivateRound, type Round } from './round.js';

/** About how long a step holds its map. */
const STEP_MS = 12;
const FIRST_STEP_ENTRIES = 32;
const MAX_STEP_ENTRIES = 4096;
const STEP_BYTES = 2 * 1024 * 1024;
const DROPPED_ROWS_A_STEP = 2048;
const RETRY_MS = 500;
/** Errors that say nothing about the index. */
const PASSING: readonly ErrorCode[] = ['STORE_UNAVAILABLE', 'OUTCOME_UNKNOWN', 'OVERLOADED'];

/** Hears of the map's catalog after each step, of why the steps have stopped, or of a drop. */
type BuildListener = (state: Catalog | SojournError | { dropped: string }, size: number) => void;

export interface BuildWatcher {
  readonly signal: AbortSignal;
  onProgress(done: number, total: number): void;
}

/** With no record, the index is gone. */
export function stageRecord(round: Round, map: MapState, id: number, record?: IndexRecord): void {
  const records = round.indexer.catalogOf(map).all.map((index) => index.record);
  const at = records.findIndex((each) => each.id === id);
  records.splice(at === -1 ? records.length : at, 1, ...(record ? [record] : []));
  round.batch.setCatalog(map, encodeCatalog(records));
}

/** Removes the first rows of an index that is being dropped, and with the last its record. */
export async function dropSome(
  round: Round,
  map: MapState,
  index: Index,
  record = index.record,
): Promise<void> {
  const read = { span: index.spanOf({ gte: '', lt: PAST }), limit: DROPPED_ROWS_A_STEP };
  await round.loadSpans(new Map([[map, [read]]]));
  const { rows = [], rest } = round.peekSpan(map, read) ?? { rest: read.span };
  for (const row of rows) round.stageIndexRow(map, row, false);
  stageRecord(round, map, record.id, rest && { ...record, state: 'dropping' });
}

export class IndexBuilder {
  readonly #context: EngineContext;
  readonly #mapNamed: (name: string) => MapState;
  readonly #runs = new Map<string, Promise<void>>();
  /** Maps that were asked for after their last step began. */
  readonly #wanted = new Set<string>();
  readonly #listeners = new Map<string, Set<BuildListener>>();
  readonly #closing = new AbortController();

  constructor(context: EngineContext, mapNamed: (name: string) => MapState) {
    this.#context = context;
    this.#mapNamed = mapNamed;
    setMaxListeners(0, this.#closing.signal);
  }

  /** Works on the map until each of its indexes is ready or gone. */
  resume(map: string): void {
    this.#wanted.add(map);
    if (!this.#runs.has(map)) this.#runs.set(map, this.#run(map));
  }

  /**
   * For an index that is in the catalog. Resolves to true once it is ready, and to false if it went
   * away unseen, as when its build failed on another server.
   */
  whenBuilt(map: string, wanted: Index, { signal, onProgress }: BuildWatcher): Promise<boolean> {
    signal.throwIfAborted();
    const { name } = wanted;
    const dropped = `The index ${JSON.stringify(name)} was dropped while it was being built.`;
    const listeners = this.#listeners.get(map) ?? new Set();
    return new Promise((resolve) => {
      let failure: SojournError | undefined;
      const end = (result: boolean | Error): void => {
        signal.removeEventListener('abort', abort);
        if (listeners.delete(listener) && listeners.size === 0) this.#listeners.delete(map);
        resolve(typeof result === 'boolean' ? result : Promise.reject(result));
      };
      const abort = (): void => end(signal.reason);
      let id: number | undefined;
      const listener: BuildListener = (state, size) => {
        if (state instanceof SojournError) return end(state);
        if ('dropped' in state) {
          if (state.dropped === name) end(new SojournError('INVALID_ARGUMENT', dropped));
          return;
        }
        // Another server may have given its name or its id to a different index meanwhile.
        const own = (index: Index): boolean =>
          index.isSameAs(wanted) && (id === undefined || index.record.id === id);
        const found = (state.maintained.find(own) ?? state.all.find(own))?.record;
        id = found?.id;
        if (found === undefined || (failure && found.state !== 'dropping'))
          return end(failure ?? false);
        if (found.state === 'ready') return end(true);
        if (found.state === 'building')
          return onProgress(found.builtCount, Math.max(size, found.builtCount));
        // A failure is told once nothing of the index is left.
        const [code, message] = found.failure ?? ['INVALID_ARGUMENT', dropped];
        failure = new SojournError(code as ErrorCode, message);
      };
      signal.addEventListener('abort', abort);
      this.#listeners.set(map, listeners.add(listener));
      this.resume(map);
    });
  }

  /** One commit may remove all of an index. Those who wait for it would then make it again. */
  noteDrop(map: string, name: string): void {
    for (const listener of this.#listeners.get(map) ?? []) listener({ dropped: name }, 0);
    this.resume(map);
  }

  /** Resolves once this server has no more to do for the map's indexes. */
  async finish(map: string): Promise<void> {
    this.resume(map);
    await this.#runs.get(map);
  }

  async close(): Promise<void> {
    this.#closing.abort();
    await Promise.all(this.#runs.values());
  }

  async #run(name: string): Promise<void> {
    const { signal } = this.#closing;
    const pace = { entries: FIRST_STEP_ENTRIES };
    // The turn lets the map's waiting calls be selected, which they are only while it is free.
    for (await nextTurn(); this.#wanted.delete(name) && !signal.aborted; await nextTurn()) {
      try {
        const catalog = await this.#step(this.#mapNamed(name), pace);
        if (catalog.all.some(hasWork)) this.#wanted.add(name);
        this.#tell(name, catalog);
      } catch (thrown) {
        const error = expected(thrown, this.#context.monitor);
        if (!PASSING.includes(error.code)) this.#tell(name, error);
        else {
          this.#wanted.add(name);
          if (thrown !== STALE) await pause(RETRY_MS, signal);
        }
      }
    }
    this.#runs.delete(name);
  }

  #tell(map: string, state: Catalog | SojournError): void {
    for (const listener of this.#listeners.get(map) ?? [])
      listener(state, this.#mapNamed(map).size);
  }

  /** Resolves to the catalog after it. */
  #step(map: MapState, pace: { entries: number }): Promise<Catalog> {
    const context = this.#context;
    return context.locks.hold(map.alone, async () => {
      await inPrivateRound(context, map.alone, async (round) => {
        await round.open([], 0);
        const waiting = round.indexer.catalogOf(map).all.filter(hasWork);
        const index = waiting.find(({ record }) => record.state === 'dropping') ?? waiting[0];
        // Entries that the round has expired are still in a snapshot, so their commit goes first.
        if (index === undefined || round.batch.needsCommit) return;
        if (index.record.state === 'dropping') return dropSome(round, map, index);
        const startedAt = performance.now();
        await this.#buildSome(round, map, index, pace.entries);
        const fitting = Math.round((pace.entries * STEP_MS) / (performance.now() - startedAt + 1));
        pace.entries = Math.max(1, Math.min(MAX_STEP_ENTRIES, 2 * pace.entries, fitting));
      });
      return context.catalogs.load(map.head.catalog);
    });
  }

  async #buildSome(round: Round, map: MapState, index: Index, count: number): Promise<void> {
    const { record } = index;
    const { entries, isLast } = await nextEntries(round, map, record.builtUpTo, count);
    try {
      const tokens = await requireTokens(this.#context, index, entries);
      const fault = record.isRestored ? undefined : tokens.find(({ fault }) => fault)?.fault;
      if (fault !== undefined) throw fault();
      const rows = entries.flatMap(({ key }, at) =>
        (tokens[at] ?? []).map((token) => ({ key, token })),
      );
      if (index.unique) await refuseDuplicates(round, map, index, rows);
      for (const { key, token } of rows)
        round.stageIndexRow(map, indexRow(index.prefix + token, key), true);
    } catch (error) {
      const isFinal = error instanceof SojournError && !PASSING.includes(error.code);
      if (!isFinal || error.code === 'STORE_DAMAGED') throw error;
      this.#context.monitor.log.warn(
        { map: map.name, index: index.name, reason: error.message },
        'an index could not be built',
      );
      const failure = [error.code, error.message.toWellFormed()] as const;
      return stageRecord(round, map, record.id, { ...record, state: 'dropping', failure });
    }
    stageRecord(round, map, record.id, {
      ...record,
      state: isLast ? 'ready' : 'building',
      builtUpTo: isLast ? null : (entries.at(-1) as KeyedValue).key,
      builtCount: isLast ? 0 : record.builtCount + entries.length,
    });
  }
}

function pause(ms: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const end = (): void => {
      clearTimeout(timer);
      signal.removeEventListener('abort', end);
      resolve();
    };
    const timer = setTimeout(end, signal.aborted ? 0 : ms);
    signal.addEventListener('abort', end);
  });
}

/** One that this server may not run is left to another. */
function hasWork({ record: { state }, isUsable }: Index): boolean {
  return state === 'dropping' || (state === 'building' && isUsable);
}

async function nextEntries(
  round: Round,
  map: MapState,
  after: string | null,
  count: number,
): Promise<{ entries: KeyedValue[]; isLast: boolean }> {
  const entries: KeyedValue[] = [];
  const snapshot = await round.snapshotOf(map);
  try {
    let bytes = 0;
    for await (const { keys, values } of snapshot.scan({
      gte: after === null ? undefined : `${after}\0`,
    })) {
      for (const [row, key] of keys.entries()) {
        if (entries.length === count || bytes > STEP_BYTES) return { entries, isLast: false };
        const value = values[row] as Uint8Array;
        entries.push({ key, value });
        bytes += value.length;
      }
    }
    return { entries, isLast: true };
  } finally {
    snapshot.close();
  }
}

async function refuseDuplicates(
  round: Round,
  map: MapState,
  index: Index,
  rows: readonly { key: string; token: string }[],
): Promise<void> {
  // Rows of format 1 left bytes out, so entries from that time may have the same bytes.
  const isExcused = (token: string): boolean => index.record.isRestored && token.includes(BYTES);
  const claims = rows.filter(({ token }) => canBeDuplicate(token) && !isExcused(token));
  const spans = claims.map(({ token }) => index.spanOf(exactly(token)));
  const holders = spans.map((span) => holdersOf(round, map, span));
  const unknown = spans.filter((_, at) => holders[at] === undefined);
  await round.loadSpans(new Map([[map, unknown.map((span) => ({ span, limit: HOLDER_ROWS }))]]));
  const claimed = new Map<string, string>();
  for (const [at, { key, token }] of claims.entries()) {
    const keys = holders[at] ?? holdersOf(round, map, spans[at] as (typeof spans)[0]);
    if (keys === undefined) throw STALE;
    const other = claimed.get(token) ?? keys.find((holder) => holder !== key);
    claimed.set(token, key);
    if (other === undefined) continue;
    const both = `the keys ${JSON.stringify(other)} and ${JSON.stringify(key)} have the same value`;
    throw duplicateError(index, map.name, `was not made: ${both}. Change or delete one of them.`);
  }
}
