import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Limits } from '../base/limits.js';
import type { Launch, Launched, NodeCommand } from './launch.js';
import { processorTime, residentSize, sampleIntervalMs } from './os.js';

const MiB = 1024 * 1024;
const WATCH_MS = 7;
const START_MS = 20_000;
/** V8 cannot stop some built-ins midway. This is how long one gets before the process is killed. */
const GRACE_MS = 400;
/** The same for an urgent exchange, in processor time: a busy machine must not cost it its life. */
const URGENT_GRACE_MS = 12;
const KNOWS_PROCESSOR_TIME = processorTime(process.pid) > 0;
const TRANSFER_BYTES_PER_MS = 20_000;
/** What V8 has yet to collect: new objects, and the buffers of earlier messages. */
const GARBAGE_BYTES = 32 * MiB;
// As in worker.mts, which may import nothing.
const HEADER_BYTES = 8;
const OUT_OF_STEP = 3;

/** `lost` is any end that a visitor is not known to have caused. */
export type Death = 'time' | 'memory' | 'lost';

export interface ProcessOptions {
  readonly limits: Limits;
  readonly heapBytes: number;
  /** How far the process may grow past its size at the start. */
  allowance(): number;
  onExit(): void;
  onTrouble(message: string): void;
}

export interface ExchangeOptions {
  /** Time in which the guest waits for a fetch does not count, except for V8's timeout. */
  readonly hardMs: number;
  /** Otherwise only a kill stops the guest. */
  readonly timed: boolean;
  readonly isUrgent: boolean;
  readonly onFetch: ((request: Uint8Array) => Promise<Uint8Array>) | undefined;
}

/** Wherever a guest runs. */
export interface GuestProcess {
  /** Resolves to why it could not start, if it could not. */
  readonly ready: Promise<string | undefined>;
  readonly exited: Promise<void>;
  readonly alive: boolean;
  /** One at a time, once it is ready. */
  exchange(message: Uint8Array, options: ExchangeOptions): Promise<Uint8Array | Death>;
  /** In bytes, since its start. */
  growth(): Promise<number>;
  kill(): void;
}

export type Spawn = (options: ProcessOptions) => GuestProcess;

export function spawnBy(launch: Launch): Spawn {
  return (options) => new SandboxProcess(options, launch);
}

/** V8 keeps two of these for new objects. Larger ones make a scan faster, up to 16 MiB. */
function semiSpaceMiB({ memoryBytes }: Limits): number {
  return Math.min(16, Math.ceil(memoryBytes / (128 * MiB)));
}

function workerProgram({ limits, heapBytes }: ProcessOptions): NodeCommand {
  // Not `.js`: the process may not read the package.json that would make that an ES module.
  const worker = fileURLToPath(new URL('./worker.mjs', import.meta.url));
  const guest = join(dirname(worker), 'guest.bundle.js');
  const ses = join(dirname(createRequire(import.meta.url).resolve('ses')), 'ses.umd.min.js');
  const stable = process.allowedNodeEnvironmentFlags.has('--permission');
  const files = [worker, guest, ses];
  const args = [
    stable ? '--permission' : '--experimental-permission',
    ...files.map((path) => `--allow-fs-read=${path}`),
    '--disallow-code-generation-from-strings',
    '--no-warnings',
    '--expose-gc',
    `--max-old-space-size=${Math.ceil(heapBytes / MiB)}`,
    `--max-semi-space-size=${semiSpaceMiB(limits)}`,
    worker,
    ses,
    guest,
    JSON.stringify(limits),
  ];
  return { args, files };
}

/** A wrapper passes on the signal that ended its child as a shell does, in its exit status. */
function describeExit(status: number | null, signal: string | null): string {
  const passedOn = Object.entries(constants.signals).find(([, number]) => status === 128 + number);
  return signal ?? passedOn?.[0] ?? String(status);
}

/** One sandbox process: exchanges messages with it, and kills it past a deadline or a memory mark. */
class SandboxProcess implements GuestProcess {
  readonly ready: Promise<string | undefined>;
  readonly exited: Promise<void>;
  readonly #launched: Launched;
  readonly #options: ProcessOptions;
  /** Known once it is ready. */
  #pid: number | undefined;
  #death: Death | undefined;
  #waiting: ((reply: Uint8Array | Death) => void) | undefined;
  #exchange: ExchangeOptions | undefined;
  #chunks: Buffer[] = [];
  #received = 0;
  #complaint = '';
  #sizeAtStart = 0;
  #samplesAt = 0;
  #sentAt = 0;
  #deadline = 0;
  /** The processor time at which an urgent exchange is killed, once it has been seen running. */
  #stuckAtMs: number | undefined;
  #watch: NodeJS.Timeout | undefined;

  constructor(options: ProcessOptions, launch: Launch) {
    this.#options = options;
    this.#launched = launch(workerProgram(options));
    const { child } = this.#launched;
    this.exited = new Promise((resolve) => {
      child.on('close', (status, signal) => {
        const ending = describeExit(status, signal);
        // A failure to start is reported by whoever waits for `ready`.
        if (this.#pid === undefined) this.#complaint ||= `it ended at once (${ending})`;
        else if (this.alive && status !== OUT_OF_STEP)
          options.onTrouble(`A sandbox process ended by itself (${ending}).`);
        this.#die(
          /heap|memory|invalid (array|table|size)/i.test(this.#complaint) ? 'memory' : 'lost',
        );
        resolve();
      });
    });
    child.on('error', (error) => {
      this.#complaint = error.message;
    });
    // The streams are missing when the system is out of file descriptors.
    child.stdin?.on('error', () => {});
    child.stdout?.on('data', (chunk: Buffer) => this.#receive(chunk));
    child.stderr?.on('data', (chunk: Buffer) => {
      this.#complaint = (this.#complaint + chunk).slice(0, 4000);
      // V8 takes its time over the stack trace that follows.
      if (/heap out of memory/.test(this.#complaint)) this.#die('memory');
    });
    this.#setDeadline(START_MS);
    this.ready = this.#awaitGreeting();
  }

  get alive(): boolean {
    return this.#death === undefined;
  }

  exchange(message: Uint8Array, options: ExchangeOptions): Promise<Uint8Array | Death> {
    if (this.#death !== undefined) return Promise.resolve('lost');
    const { hardMs, isUrgent } = options;
    // An urgent exchange cannot wait for the deadline.
    const timed = options.timed || (isUrgent && !KNOWS_PROCESSOR_TIME);
    this.#exchange = options;
    this.#send(message, timed ? Math.min(Math.max(1, Math.ceil(hardMs)), 2 ** 31) : 0, hardMs);
    return this.#nextReply();
  }

  async growth(): Promise<number> {
    return (await residentSize(this.#pid)) - this.#sizeAtStart;
  }

  kill(): void {
    this.#die('lost');
  }

  async #awaitGreeting(): Promise<string | undefined> {
    const greeting = await this.#nextReply();
    if (greeting === 'time') return `it did not answer within ${START_MS / 1000} s`;
    if (typeof greeting === 'string') return this.#complaint.trim() || 'it was stopped';
    this.#pid = await this.#launched.pid;
    if (this.#pid === undefined) {
      this.kill();
      return 'its pid was not reported, so its memory could not be watched';
    }
    this.#sizeAtStart = await residentSize(this.#pid);
    return undefined;
  }

  #send(message: Uint8Array, timeout: number, leftMs: number): void {
    const framed = Buffer.allocUnsafe(HEADER_BYTES + message.length);
    framed.writeUInt32LE(message.length, 0);
    framed.writeUInt32LE(timeout, 4);
    framed.set(message, HEADER_BYTES);
    this.#launched.child.stdin?.write(framed);
    this.#setDeadline(leftMs + GRACE_MS + message.length / TRANSFER_BYTES_PER_MS);
  }

  #setDeadline(withinMs: number): void {
    this.#sentAt = performance.now();
    this.#deadline = this.#sentAt + withinMs;
    this.#stuckAtMs = undefined;
    // One timer outlasts many short exchanges.
    this.#watch ??= setInterval(() => setImmediate(() => this.#inspect()), WATCH_MS);
  }

  #nextReply(): Promise<Uint8Array | Death> {
    return new Promise((resolve) => {
      this.#waiting = resolve;
    });
  }

  async #serveFetch(request: Uint8Array, ranMs: number): Promise<void> {
    const { hardMs = 0, onFetch } = this.#exchange ?? {};
    if (ranMs > hardMs) return this.#die('time');
    this.#deadline = Number.POSITIVE_INFINITY;
    const fetched = await onFetch?.(request).catch(() => undefined);
    if (fetched === undefined) this.#die('lost');
    else if (this.alive) this.#send(fetched, 0, hardMs - ranMs);
  }

  /** Runs after the pipes were read, so a reply is not late only because this process was busy. */
  async #inspect(): Promise<void> {
    const now = performance.now();
    if (this.#waiting === undefined) {
      if (now - this.#sentAt > 30 * WATCH_MS) this.#stopWatching();
    } else if (this.#received === 0 && (now > this.#deadline || this.#isStuck(now))) {
      this.#die('time');
    } else if (this.#sizeAtStart > 0 && now >= this.#samplesAt) {
      this.#samplesAt = Number.POSITIVE_INFINITY;
      const mark = this.#options.allowance() + GARBAGE_BYTES;
      if ((await this.growth()) > mark) this.#die('memory');
      this.#samplesAt = performance.now() + sampleIntervalMs();
    }
  }

  #isStuck(now: number): boolean {
    if (!this.#exchange?.isUrgent || this.#deadline === Number.POSITIVE_INFINITY) return false;
    const usedMs = processorTime(this.#pid);
    // Reading it at each send would cost more than most exchanges, so the first look starts the count.
    const unseenMs = Math.min(now - this.#sentAt, WATCH_MS);
    this.#stuckAtMs ??=
      usedMs + this.#deadline - GRACE_MS - this.#sentAt - unseenMs + URGENT_GRACE_MS;
    return usedMs > this.#stuckAtMs;
  }

  #stopWatching(): void {
    clearInterval(this.#watch);
    this.#watch = undefined;
  }

  #receive(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#received += chunk.length;
    if (this.#received < HEADER_BYTES) return;
    if ((this.#chunks[0] as Buffer).length < HEADER_BYTES)
      this.#chunks = [Buffer.concat(this.#chunks)];
    const first = this.#chunks[0] as Buffer;
    const length = first.readUInt32LE(0);
    // No honest reply is larger than the heap that it was made in.
    if (length > this.#options.heapBytes || this.#waiting === undefined) this.#die('lost');
    if (this.#received < HEADER_BYTES + length) return;
    const whole = this.#chunks.length === 1 ? first : Buffer.concat(this.#chunks);
    this.#chunks = [];
    this.#received = 0;
    const message = whole.subarray(HEADER_BYTES);
    const fetchMark = whole.readUInt32LE(4);
    if (fetchMark === 0) this.#answer(message);
    else void this.#serveFetch(message, fetchMark - 1);
  }

  #answer(reply: Uint8Array | Death): void {
    const waiting = this.#waiting;
    this.#waiting = undefined;
    waiting?.(reply);
  }

  #die(death: Death): void {
    if (this.#death !== undefined) return;
    this.#death = death;
    this.#stopWatching();
    this.#launched.kill();
    this.#options.onExit();
    this.#answer(death);
  }
}
