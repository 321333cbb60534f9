import { Pacer } from '../base/pacing.js';
import type { Caller } from '../engine/caller.js';
import type { Engine } from '../engine/engine.js';
import { readAhead } from '../store/pages.js';
import type { Position } from '../store/store.js';
import type { OpenRequest } from './open-request.js';

/** The `CatchUp` requests of one connection. Each pass costs all its live queries, so those that come during one share the next. */
export class CatchUps {
  readonly #engine: Engine;
  readonly #caller: Caller;
  readonly #open: ReadonlyMap<number, OpenRequest>;
  #current: Promise<unknown> = Promise.resolve();
  #next: Promise<null> | undefined;

  constructor(engine: Engine, caller: Caller, open: ReadonlyMap<number, OpenRequest>) {
    this.#engine = engine;
    this.#caller = caller;
    this.#open = open;
  }

  /** Resolves after the connection's subscriptions and watches have sent all that their maps hold now. */
  next(): Promise<null> {
    const start = (): Promise<null> => {
      this.#next = undefined;
      const pass = this.#pass();
      this.#current = pass;
      return pass;
    };
    this.#next ??= this.#current.then(start, start);
    return this.#next;
  }

  async #pass(): Promise<null> {
    const heads = new Map<string, Promise<Position>>();
    const headOf = (map: string): Promise<Position> => {
      const head = heads.get(map) ?? this.#readHead(map);
      heads.set(map, head);
      return head;
    };
    const pacer = new Pacer();
    const waits: Promise<void>[] = [];
    for (const request of [...this.#open.values()]) {
      if (request.catchUp !== undefined)
        waits.push(readAhead(request.untilEnd(request.catchUp(headOf))));
      if (pacer.isDue) await pacer.pause();
    }
    await Promise.all(waits);
    return null;
  }

  /** Taking a snapshot also confirms the user's facts. */
  async #readHead(map: string): Promise<Position> {
    const { snapshot } = await this.#engine.snapshot(this.#caller, map);
    snapshot.close();
    return snapshot.head;
  }
}
