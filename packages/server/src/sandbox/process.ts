import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { GuestSettings } from './jobs.js';
import { residentSize, tieToThisProcess } from './os.js';

const MiB = 1024 * 1024;
const WATCH_MS = 20;
const START_MS = 20_000;
/** V8 cannot stop some built-ins midway. This is how long one gets before the process is killed. */
const GRACE_MS = 400;
const TRANSFER_BYTES_PER_MS = 20_000;
const SEMI_SPACE_MIB = 16;

/** `lost` is any end that a visitor is not known to have caused. */
export type Death = 'time' | 'memory' | 'lost';

export interface ProcessOptions {
  readonly settings: GuestSettings;
  readonly heapBytes: number;
  /** How far the process may grow past its size at the start. */
  allowance(): number;
  onExit(): void;
  onTrouble(message: string): void;
}

function nodeArguments({ settings, heapBytes }: ProcessOptions): string[] {
  // Not `.js`: the process may not read the package.json that would make that an ES module.
  const worker = fileURLToPath(new URL('./worker.mjs', import.meta.url));
  const guest = join(dirname(worker), 'guest.bundle.js');
  const ses = join(dirname(createRequire(import.meta.url).resolve('ses')), 'ses.umd.min.js');
  const stable = process.allowedNodeEnvironmentFlags.has('--permission');
  return [
    stable ? '--permission' : '--experimental-permission',
    ...[worker, guest, ses].map((path) => `--allow-fs-read=${path}`),
    '--disallow-code-generation-from-strings',
    '--no-warnings',
    `--max-old-space-size=${Math.ceil(heapBytes / MiB)}`,
    `--max-semi-space-size=${SEMI_SPACE_MIB}`,
    worker,
    ses,
    guest,
    JSON.stringify(settings),
  ];
}

/** One sandbox process: exchanges messages with it, and kills it past a deadline or a memory mark. */
export class SandboxProcess {
  /** Resolves to why it could not start, if it could not. */
  readonly ready: Promise<string | undefined>;
  readonly exited: Promise<void>;
  readonly #child: ChildProcessWithoutNullStreams;
  readonly #options: ProcessOptions;
  #death: Death | undefined;
  #waiting: ((reply: Uint8Array | Death) => void) | undefined;
  #chunks: Buffer[] = [];
  #received = 0;
  #complaint = '';
  #sizeAtStart = 0;
  #sentAt = 0;
  #deadline = 0;
  #watch: NodeJS.Timeout | undefined;

  constructor(options: ProcessOptions) {
    this.#options = options;
    const child = spawn(process.execPath, nodeArguments(options), {
      env: { TZ: 'UTC' },
      // In a group of its own, so that Ctrl-C lets it finish the calls that are draining.
      detached: process.platform !== 'win32',
    });
    this.#child = child;
    tieToThisProcess(child);
    this.exited = new Promise((resolve) => {
      child.on('close', (status, signal) => {
        if (this.alive)
          options.onTrouble(`A sandbox process ended by itself (${signal ?? status}).`);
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
    this.ready = this.#expect(START_MS).then(async (greeting) => {
      if (typeof greeting === 'string') return this.#complaint.trim() || 'it ended at once';
      this.#sizeAtStart = await residentSize(child.pid);
      return undefined;
    });
  }

  get alive(): boolean {
    return this.#death === undefined;
  }

  /** One at a time, once it is ready. Unless it is `timed`, only the deadline stops the guest. */
  exchange(message: Uint8Array, hardMs: number, timed: boolean): Promise<Uint8Array | Death> {
    if (this.#death !== undefined) return Promise.resolve('lost');
    const framed = Buffer.allocUnsafe(8 + message.length);
    framed.writeUInt32LE(message.length, 0);
    framed.writeUInt32LE(timed ? Math.min(Math.max(1, Math.ceil(hardMs)), 2 ** 31) : 0, 4);
    framed.set(message, 8);
    this.#child.stdin.write(framed);
    return this.#expect(hardMs + GRACE_MS + message.length / TRANSFER_BYTES_PER_MS);
  }

  async growth(): Promise<number> {
    return (await residentSize(this.#child.pid)) - this.#sizeAtStart;
  }

  kill(): void {
    this.#die('lost');
  }

  #expect(withinMs: number): Promise<Uint8Array | Death> {
    this.#sentAt = performance.now();
    this.#deadline = this.#sentAt + withinMs;
    // One timer outlasts many short crossings.
    this.#watch ??= setInterval(() => setImmediate(() => this.#inspect()), WATCH_MS);
    return new Promise((resolve) => {
      this.#waiting = resolve;
    });
  }

  /** Runs after the pipes were read, so a reply is not late only because this process was busy. */
  async #inspect(): Promise<void> {
    const now = performance.now();
    if (this.#waiting === undefined) {
      if (now - this.#sentAt > 10 * WATCH_MS) this.#stopWatching();
    } else if (now > this.#deadline && this.#received === 0) {
      this.#die('time');
    } else if (this.#sizeAtStart > 0) {
      const mark = this.#options.allowance() + 2 * SEMI_SPACE_MIB * MiB;
      if ((await this.growth()) > mark) this.#die('memory');
    }
  }

  #stopWatching(): void {
    clearInterval(this.#watch);
    this.#watch = undefined;
  }

  #receive(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#received += chunk.length;
    if (this.#received < 4) return;
    if ((this.#chunks[0] as Buffer).length < 4) this.#chunks = [Buffer.concat(this.#chunks)];
    const first = this.#chunks[0] as Buffer;
    const length = first.readUInt32LE(0);
    // No honest reply is larger than the heap that it was made in.
    if (length > this.#options.heapBytes || this.#waiting === undefined) this.#die('lost');
    if (this.#received < 4 + length) return;
    const whole = this.#chunks.length === 1 ? first : Buffer.concat(this.#chunks);
    this.#chunks = [];
    this.#received = 0;
    this.#answer(whole.subarray(4));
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
    this.#child.kill('SIGKILL');
    this.#options.onExit();
    this.#answer(death);
  }
}
