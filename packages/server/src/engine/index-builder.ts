// Builds and drops indexes in steps. Each step is a commit that also records how far it came, so any
// server can go on from there.
import { setMaxListeners } from 'node:events';
import { setTimeout as pause } from 'node:timers/promises';
import { type ErrorCode, SojournError } from '@sojourn/serializer';
import { expected } from '../base/errors.js';
import { nextTurn } from '../base/pacing.js';
import type { Catalog, Index } from '../indexes/catalog.js';
import { STALE } from '../transaction/loaded-maps.js';
import type { MapState } from '../transaction/map-state.js';
import type { EngineContext } from './context.js';
import { buildSome, dropSome, PASSING } from './index-steps.js';
import { inPrivateRound, withReach } from './round.js';

const RETRY_MS = 500;
/** Hears of the map's catalog after each step, of why the steps have stopped, or of a drop. */
type BuildListener = (state: Catalog | SojournError | { dropped: string }, size: number) => void;

export interface BuildWatcher {
  readonly signal: AbortSignal;
  onProgress(done: number, total: number): void;
}

export class IndexBuilder {
  readonly #context: EngineContext;
  readonly #runs = new Map<string, Promise<void>>();
  /** Maps that were asked for after their last step began. */
  readonly #wanted = new Set<string>();
  readonly #listeners = new Map<string, Set<BuildListener>>();
  readonly #renewing = new Set<string>();
  readonly #closing = new AbortController();

  constructor(context: EngineContext) {
    this.#context = context;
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

  /** One commit may remove all of an index. Without this notice, the calls that wait for its build would make it again. */
  noteDrop(map: string, name: string): void {
    for (const listener of this.#listeners.get(map) ?? []) listener({ dropped: name }, 0);
    this.resume(map);
  }

  /** Resolves once this server has no more to do for the indexes of a map that has just had some renewed. */
  async finishRenewal(map: string): Promise<void> {
    this.#renewing.add(map);
    this.resume(map);
    await this.#runs.get(map);
    this.#renewing.delete(map);
  }

  async close(): Promise<void> {
    this.#closing.abort();
    await Promise.all(this.#runs.values());
  }

  async #run(name: string): Promise<void> {
    const { signal } = this.#closing;
    // The pause lets the map's waiting calls be selected, which happens only while the map is free.
    for (await nextTurn(); this.#wanted.delete(name) && !signal.aborted; await nextTurn()) {
      try {
        const catalog = await this.#step(this.#context.mapNamed(name));
        if (catalog.all.some(hasWork)) this.#wanted.add(name);
        this.#tell(name, catalog);
      } catch (thrown) {
        const error = expected(thrown, this.#context.monitor);
        if (!PASSING.includes(error.code)) this.#tell(name, error);
        else {
          this.#wanted.add(name);
          if (thrown !== STALE) await pause(RETRY_MS, undefined, { signal }).catch(() => {});
        }
      }
    }
    this.#runs.delete(name);
  }

  #tell(map: string, state: Catalog | SojournError): void {
    for (const listener of this.#listeners.get(map) ?? [])
      listener(state, this.#context.mapNamed(map).size);
  }

  /** Resolves to the catalog after the step. */
  #step(map: MapState): Promise<Catalog> {
    const context = this.#context;
    return withReach(context, map.alone, async (locked) => {
      await inPrivateRound(context, locked, async (round) => {
        await round.open([], 0);
        const waiting = round.catalogOf(map).all.filter(hasWork);
        const index = waiting.find(({ record }) => record.state === 'dropping') ?? waiting[0];
        // Entries that the round has expired are still in a snapshot, so their commit goes first.
        if (index === undefined || round.batch.needsCommit) return;
        if (index.record.state === 'dropping') return dropSome(round, map, index);
        await buildSome(round, map, index, this.#renewing.has(map.name));
      });
      return context.catalogs.load(map.head.catalog);
    });
  }
}

/** An index that this server may not run is left to another server. */
function hasWork({ record: { state }, isUsable }: Index): boolean {
  return state === 'dropping' || (state === 'building' && isUsable);
}
