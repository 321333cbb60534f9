import { LogExpander, type LogSource } from '../log-expander.js';
import type { LogPage, MapReadResult } from '../store.js';
import type { Keyspace } from './layout.js';
import { readLogPage, readMaps } from './reads.js';
import type { Router } from './router.js';

/** Reads change logs with whole values. */
export class Logs {
  readonly #router: Router;
  readonly #expander = new LogExpander();

  constructor(router: Router) {
    this.#router = router;
  }

  read(keyspace: Keyspace, revision: number, maxBytes: number): Promise<LogPage> {
    const source: LogSource = {
      readRecords: (revision, maxBytes) =>
        readLogPage(this.#router, keyspace, { revision, maxBytes, inGrace: false }),
      get: async (keys, maxBytes) => {
        const [result] = await readMaps(this.#router, [{ keyspace, keys }], maxBytes);
        const { head, entries } = result as MapReadResult;
        return { at: head, entries };
      },
    };
    return this.#expander.read(keyspace.base, source, revision, maxBytes);
  }

  dropPassed(): void {
    this.#expander.dropPassed();
  }
}
