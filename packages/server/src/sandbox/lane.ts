import { decodeFrame, encodeFrame, type LogLine } from '@sojourn/serializer/protocol';
import type { Crossing, Definition, Job, Reply } from './jobs.js';
import { type Death, type ProcessOptions, SandboxProcess } from './process.js';
import type { Tenant } from './tenant.js';
import type { Visitor } from './visitor.js';

const MAX_DEFINED_BYTES = 8 * 1024 * 1024;
const MAX_JOBS = 256;

export interface Task {
  readonly job: Job;
  readonly visitors: Iterable<Visitor>;
  /** Decides its place in the queue. The server's own work has none and goes first. */
  readonly tenant?: Tenant | undefined;
  /** Gives it a crossing to itself, with this limit in place of the lane's. */
  readonly hardMs?: number;
  /** It cannot run away, so it is not worth V8's timeout, which starts a thread each time. */
  readonly bounded?: boolean;
}

export interface TaskResult {
  /** Of the units that ended. Fewer than the job has, if the slice was over first. */
  readonly outcomes: unknown[];
  readonly ms: number;
  /** `overran`: the unit after the last outcome was cut off. A death: the process is gone. */
  readonly stop: 'overran' | Death | undefined;
  /** What the unit that was cut off had printed. */
  readonly logs: LogLine[] | null;
}

export interface LaneOptions extends ProcessOptions {
  readonly softMs: number;
  readonly hardMs: number;
  onStart(): void;
}

interface Queued {
  readonly task: Task;
  readonly resolve: (result: TaskResult) => void;
}

/** A queue in front of a sandbox process, which it starts when needed and replaces when it dies. */
export class Lane {
  readonly #options: LaneOptions;
  #process: SandboxProcess | undefined;
  #queue: Queued[] = [];
  #busy = false;
  #closed = false;
  readonly #defined = new Set<number>();
  #definedBytes = 0;

  constructor(options: LaneOptions) {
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
      // Lets the other maps' rounds of this tick join the crossing.
      process.nextTick(() => this.#work());
    });
  }

  /** Resolves to why the process could not start, if it could not. */
  start(): Promise<string | undefined> {
    if (this.#closed) return Promise.resolve('the server is closing');
    if (!this.#process?.alive) {
      this.#defined.clear();
      this.#definedBytes = 0;
      this.#options.onStart();
      this.#process = new SandboxProcess(this.#options);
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
      if (trouble === undefined) await this.#cross(batch);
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
      queue.sort((a, b) => (a.task.tenant?.usage(now) ?? 0) - (b.task.tenant?.usage(now) ?? 0));
    }
    const alone = queue.findIndex(({ task }) => task.hardMs !== undefined);
    return queue.splice(0, alone === -1 ? MAX_JOBS : Math.min(MAX_JOBS, Math.max(1, alone)));
  }

  async #cross(batch: Queued[]): Promise<void> {
    const process = this.#process as SandboxProcess;
    const hardMs = batch[0]?.task.hardMs ?? this.#options.hardMs;
    const sentAt = performance.now();
    const timed = batch.some(({ task }) => !task.bounded);
    const answer = await process.exchange(this.#pack(batch), hardMs, timed);
    const reply = typeof answer === 'string' ? answer : this.#unpack(answer);
    if (typeof reply === 'string') {
      const ms = performance.now() - sentAt;
      for (const { resolve } of batch) resolve({ outcomes: [], ms, stop: reply, logs: null });
      return;
    }
    const [cutOff, logs, started] = reply;
    this.#queue.unshift(...batch.splice(started.length));
    for (const [index, { resolve }] of batch.entries()) {
      const [ms, outcomes] = started[index] as Reply[2][number];
      const overran = cutOff && index === started.length - 1;
      resolve({ outcomes, ms, stop: overran ? 'overran' : undefined, logs: overran ? logs : null });
    }
  }

  #pack(batch: Queued[]): Uint8Array {
    const { settings, softMs } = this.#options;
    const forget =
      this.#defined.size > settings.cachedCode || this.#definedBytes > MAX_DEFINED_BYTES;
    if (forget) {
      this.#defined.clear();
      this.#definedBytes = 0;
    }
    const definitions: Definition[] = [];
    for (const { task } of batch) {
      for (const { codes } of task.visitors) {
        for (const { serial, source, names } of codes) {
          if (this.#defined.has(serial)) continue;
          this.#defined.add(serial);
          this.#definedBytes += source.length;
          definitions.push([serial, source, names]);
        }
      }
    }
    const crossing: Crossing = [softMs, forget, definitions, batch.map(({ task }) => task.job)];
    return encodeFrame(crossing);
  }

  #unpack(answer: Uint8Array): Reply | Death {
    try {
      return decodeFrame(answer) as Reply;
    } catch (error) {
      this.#options.onTrouble(`A sandbox process sent a bad reply: ${(error as Error).message}`);
      this.stop();
      return 'lost';
    }
  }
}
