import { required } from '../../base/invariant.js';
import type { Engine } from '../../engine/engine.js';
import type { Head, Position } from '../../store/store.js';
import type { Services } from '../../transaction/services.js';
import { Invalidator } from './invalidator.js';

/** One for each map that some views depend on. */
export class Invalidators {
  readonly #services: Services;
  readonly #engine: Engine;
  readonly #byMap = new Map<string, Invalidator>();
  /** The reads of heads that have not started yet, by their maps. All who ask meanwhile share one. */
  readonly #nextReads = new Map<string, Promise<void>>();

  constructor(services: Services, engine: Engine) {
    this.#services = services;
    this.#engine = engine;
  }

  positionBy(map: string, time: number): Position | undefined {
    return this.#byMap.get(map)?.positionBy(time);
  }

  /** A new one starts at `head`, and must get a dependence at once. */
  of(map: string, head: Head): Invalidator {
    const invalidator =
      this.#byMap.get(map) ??
      new Invalidator(this.#services, map, head, {
        expiry: (at) => this.#engine.expectExpiry(map, at),
        ended: () => this.#byMap.delete(map),
      });
    this.#byMap.set(map, invalidator);
    return invalidator;
  }

  /**
   * Resolves once the views have heard of every commit that the maps have now, or had at `heads`. A
   * notice from another server may be late or lost, so a shared store is asked. Undefined if they have.
   */
  sync(maps: readonly string[], heads?: readonly (Head | undefined)[]): Promise<void> | undefined {
    const { local } = this.#services.store;
    let waits: Promise<unknown>[] | undefined;
    for (const [at, map] of maps.entries()) {
      const invalidator = this.#byMap.get(map);
      if (invalidator === undefined) continue;
      const head = heads?.[at] ?? local?.head(map);
      if (head === undefined) return this.#readHeads(maps);
      const wait = invalidator.reach(head);
      if (wait !== undefined) waits = [...(waits ?? []), wait];
    }
    return waits && Promise.all(waits).then(() => {});
  }

  #readHeads(maps: readonly string[]): Promise<void> {
    const id = JSON.stringify(maps);
    const read = async (): Promise<void> => {
      await new Promise((resolve) => process.nextTick(resolve));
      this.#nextReads.delete(id);
      const results = await this.#services.store.read(
        maps.map((map) => ({ map, keys: [] })),
        0,
      );
      await this.sync(
        maps,
        maps.map((_, at) => required(results[at], 'each map has its head').head),
      );
    };
    const next = this.#nextReads.get(id) ?? read();
    this.#nextReads.set(id, next);
    return next;
  }
}
