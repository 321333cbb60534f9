import type { LogLine } from '@sojourn/serializer/protocol';
import type { Fetch } from '../model/call-jobs.js';
import type { Stop } from '../model/failures.js';
import type { Definition, Exchange, GuestJob, JobReport, Reply } from '../model/jobs.js';
import { Visitor, type VisitorRef } from '../model/visitor.js';
import { decodeMessage, encodeMessage } from './message.js';
import type { Death, GuestProcess, ProcessOptions } from './process.js';
import type { Quota } from './quota.js';

const MAX_DEFINED_BYTES = 8 * 1024 * 1024;
const MAX_JOBS = 256;

export interface Task {
  readonly job: GuestJob<Visitor>;
  /** Decides its place in the queue. The server's own work has none and goes first. */
  readonly quota?: Quota | undefined;
  /** Gives it an exchange to itself, with this limit in place of the queue's. */
  readonly hardMs?: number;
  /** Goes without V8's timeout, which starts a thread each time. Only a kill can then stop it. */
  readonly untimed?: boolean;
  /** Gives an encoded `Fetched`, and never rejects. The task must have a `hardMs`. */
  readonly onFetch?: (fetch: Fetch) => Promise<Uint8Array>;
}

export interface TaskResult {
  /** Of the units that ended. Fewer than the job has, if the slice was over first. */
  readonly outcomes: unknown[];
  readonly ms: number;
  /** `overran`: the unit after the last outcome was cut off. A death: the process is gone. */
  readonly stop: Stop | undefined;
  /** What the unit that was cut off had printed. */
  readonly logs: LogLine[] | null;
}

/** `replacesOne`: the queue had a process before. */
export type TakeProcess = (replacesOne: boolean) => GuestProcess;

export interface QueueOptions extends Pick<ProcessOptions, 'limits' | 'onTrouble'> {
  readonly softMs: number;
  readonly hardMs: number;
  /** Maps are locked while it works, so a stuck process is killed early, and replaced at once. */
  readonly isUrgent: boolean;
  readonly takeProcess: TakeProcess;
}

interface Queued {
  readonly task: Task;
  readonly resolve: (result: TaskResult) => void;
}

/** A queue in front of a sandbox process, which it starts when needed and replaces when it dies. */
export class ProcessQueue {
  readonly #options: QueueOptions;
  #process: GuestProcess | undefined;
  #queue: Queued[] = [];
  #busy = false;
  #closed = false;
  readonly #defined = new Set<number>();
  #definedBytes = 0;

  constructor(options: QueueOptions) {
    this.#options = options;
  }

  get running(): boolean {
    return this.#process?.alive ?? false;
  }

  get hardMs(): number {
    return this.#options.hardMs;
  }

  /** Never rejects. */
  run(task: Task): Promise<TaskResult> {
    return new Promise((resolve) => {
      this.#queue.push({ task, resolve });
      if (this.#busy) return;
      this.#busy = true;
      // Lets the other tasks of this tick join the exchange.
      process.nextTick(() => this.#work());
    });
  }

  /** Resolves to why the process could not start, if it could not. */
  start(): Promise<string | undefined> {
    if (this.#closed) return Promise.resolve('the server is closing');
    if (!this.#process?.alive) {
      this.#forgetCode();
      this.#process = this.#options.takeProcess(this.#process !== undefined);
    }
    return this.#process.ready;
  }

  async growth(): Promise<number> {
    return this.#process?.alive ? this.#process.growth() : 0;
  }

  /** Ends the process. The next task starts another. */
  stop(): void {
    this.#process?.kill();
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.stop();
    await this.#process?.exited;
  }

  async #work(): Promise<void> {
    while (this.#queue.length > 0) {
      const trouble = await this.start();
      const batch = this.#take();
      if (trouble === undefined) await this.#exchange(batch);
      else {
        if (!this.#closed) this.#options.onTrouble(`A sandbox process did not start: ${trouble}`);
        for (const { resolve } of batch) resolve({ outcomes: [], ms: 0, stop: 'lost', logs: null });
      }
    }
    this.#busy = false;
  }

  #take(): Queued[] {
    const queue = this.#queue;
    if (queue.length > 1) {
      const now = performance.now();
      queue.sort((a, b) => (a.task.quota?.usage(now) ?? 0) - (b.task.quota?.usage(now) ?? 0));
    }
    const alone = queue.findIndex(({ task }) => task.hardMs !== undefined);
    return queue.splice(0, alone === -1 ? MAX_JOBS : Math.min(MAX_JOBS, Math.max(1, alone)));
  }

  async #exchange(batch: Queued[]): Promise<void> {
    const { hardMs = this.#options.hardMs, onFetch } = (batch[0] as Queued).task;
    const sentAt = performance.now();
    const answer = await (this.#process as GuestProcess).exchange(this.#pack(batch), {
      hardMs,
      timed: batch.some(({ task }) => !task.untimed),
      isUrgent: this.#options.isUrgent,
      onFetch: onFetch && (async (request) => onFetch(decodeMessage(request))),
    });
    const reply = typeof answer === 'string' ? answer : this.#unpack(answer);
    if (typeof reply === 'string') {
      const ms = performance.now() - sentAt;
      if (this.#options.isUrgent) void this.start();
      for (const { resolve } of batch) resolve({ outcomes: [], ms, stop: reply, logs: null });
      return;
    }
    const { cutOff, isSpoiled, logs, reports } = reply;
    if (isSpoiled) this.stop();
    if (isSpoiled && this.#options.isUrgent) {
      // To the others, that is the same as a kill.
      batch[reports.length - 1]?.task.quota?.quarantine();
      void this.start();
    }
    this.#queue.unshift(...batch.splice(reports.length));
    for (const [index, { resolve }] of batch.entries()) {
      const { ms, outcomes } = reports[index] as JobReport;
      const overran = cutOff && index === reports.length - 1;
      resolve({ outcomes, ms, stop: overran ? 'overran' : undefined, logs: overran ? logs : null });
    }
  }

  #pack(batch: Queued[]): Uint8Array {
    const { limits, softMs } = this.#options;
    const forgetsCode =
      this.#defined.size > limits.cachedCode || this.#definedBytes > MAX_DEFINED_BYTES;
    if (forgetsCode) this.#forgetCode();
    const definitions: Definition[] = [];
    const refer = ({ codes, captures, locale }: Visitor): VisitorRef => {
      const serials = codes.map(({ serial, source, names, asUpdater, setsVariable }) => {
        if (this.#defined.has(serial)) return serial;
        this.#defined.add(serial);
        this.#definedBytes += source.length;
        definitions.push({ serial, source, names, asUpdater, setsVariable });
        return serial;
      });
      return { captures, serials, locale };
    };
    const jobs = batch.map(({ task }) => task.job);
    // Writing the jobs fills `definitions`, so those come after them.
    const exchange: Exchange<Visitor> = { softMs, jobs, forgetsCode, definitions };
    return encodeMessage(exchange, (part) => (part instanceof Visitor ? refer(part) : part));
  }

  #forgetCode(): void {
    this.#defined.clear();
    this.#definedBytes = 0;
  }

  #unpack(answer: Uint8Array): Reply | Death {
    try {
      return decodeMessage(answer);
    } catch (error) {
      this.#options.onTrouble(`A sandbox process sent a bad reply: ${(error as Error).message}`);
      this.stop();
      return 'lost';
    }
  }
}
