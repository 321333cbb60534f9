import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { SojournError } from '@sojourn/serializer';
import { Semaphore } from '../base/semaphore.js';
import type { CodeText } from '../model/visitor.js';
import type { Analysis } from './analysis.js';
import type { AnalysisReply } from './analysis-worker.js';

const IDLE_MS = 10_000;

/** Validates code off the main thread. The thread lives only while there is use for it. */
export class AnalysisThread {
  readonly #lock = new Semaphore(1);
  #worker: Worker | undefined;
  #idleTimer: NodeJS.Timeout | undefined;

  analyze(text: CodeText): Promise<Analysis> {
    return this.#lock.hold(async () => {
      clearTimeout(this.#idleTimer);
      // Without the program's own flags, some of which a thread refuses.
      this.#worker ??= new Worker(new URL('./analysis-worker.js', import.meta.url), {
        execArgv: [],
      });
      try {
        this.#worker.postMessage(text);
        const [reply] = (await once(this.#worker, 'message')) as [AnalysisReply];
        if ('analysis' in reply) return reply.analysis;
        throw new SojournError(reply.code, reply.message);
      } catch (error) {
        if (!(error instanceof SojournError)) this.#worker = undefined;
        throw error;
      } finally {
        this.#idleTimer = setTimeout(() => void this.close(), IDLE_MS).unref();
      }
    });
  }

  close(): Promise<void> {
    return this.#lock.hold(async () => {
      clearTimeout(this.#idleTimer);
      await this.#worker?.terminate();
      this.#worker = undefined;
    });
  }
}
