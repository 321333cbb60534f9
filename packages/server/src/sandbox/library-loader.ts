// Gives each new sandbox process the libraries, before anyone may use it.
import type { Exchange, JobReport, LoadJob, LoadOutcome, Reply } from '../model/jobs.js';
import { decodeMessage, encodeMessage } from './message.js';
import type { GuestProcess, ProcessOptions, Spawn } from './process.js';

const LOAD_MS = 20_000;
/** What libraries may hold in a process, on top of what its visitors may. */
const LIBRARY_BYTES = 128 * 1024 * 1024;

export class LibraryLoader {
  /** Of each library, in the job's order. Known once a process has loaded them. */
  exports: LoadOutcome['exports'] | undefined;
  /** Why the first process could not load them. */
  failure: string | undefined;
  readonly #message: Uint8Array;
  readonly #names: readonly string[];

  constructor(job: LoadJob) {
    const exchange: Exchange = { softMs: 0, jobs: [job], forgetsCode: false, definitions: [] };
    this.#message = encodeMessage(exchange);
    this.#names = job.names;
  }

  /** Its processes are ready only once they have the libraries, so no call pays for those. */
  wrap(spawn: Spawn): Spawn {
    return (options: ProcessOptions): GuestProcess => {
      let loadedBytes = 2 * LIBRARY_BYTES;
      const inner = spawn({
        ...options,
        heapBytes: options.heapBytes + LIBRARY_BYTES,
        allowance: () => options.allowance() + loadedBytes,
      });
      const load = async (): Promise<string | undefined> => {
        const failure = await this.#load(inner);
        loadedBytes = Math.max(0, await inner.growth());
        if (failure === undefined) return undefined;
        inner.kill();
        if (this.exports !== undefined) return failure;
        // The first process also tests confinement, which a faulty library must not turn off.
        this.failure = failure;
        return undefined;
      };
      return {
        ready: inner.ready.then((trouble) => trouble ?? load()),
        exited: inner.exited,
        get alive() {
          return inner.alive;
        },
        exchange: (message, how) => inner.exchange(message, how),
        growth: async () => (await inner.growth()) - loadedBytes,
        kill: () => inner.kill(),
      };
    };
  }

  async #load(process: GuestProcess): Promise<string | undefined> {
    const how = { hardMs: LOAD_MS, timed: false, isUrgent: false, onFetch: undefined };
    const answer = await process.exchange(this.#message, how);
    const all = `The libraries (${this.#names.join(', ')})`;
    if (answer === 'time') return `${all} did not load within ${LOAD_MS / 1000} s.`;
    if (answer === 'memory') return `${all} need more than ${LIBRARY_BYTES / 2 ** 20} MiB to load.`;
    if (answer === 'lost') return `${all} were loading when the sandbox process ended.`;
    const { outcomes } = decodeMessage<Reply>(answer).reports[0] as JobReport;
    const { exports, failure } = outcomes[0] as LoadOutcome;
    if (failure === null) {
      this.exports ??= exports;
      return undefined;
    }
    const which = failure.library === null ? all : `The library ${JSON.stringify(failure.library)}`;
    return (
      `${which} threw while loading in the sandbox: ${failure.message}\nA library has the ` +
      "standard built-ins, which are frozen, and no I/O, timers or Node's globals. Name a module " +
      'that exports only what visitors need.'
    );
  }
}
