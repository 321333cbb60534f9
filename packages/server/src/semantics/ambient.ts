// The clock, random numbers and console of the call that is running.
import { sha256 } from '@noble/hashes/sha2';
import { bytesToHex } from '@noble/hashes/utils';
import type { LogLevel, LogLine } from '@sojourn/serializer/protocol';
import { toUtf8 } from '@sojourn/serializer/runtime';
import { formatLine } from './format.js';

/** What a log line costs beside its text, so that empty lines are bounded too. */
const LINE_OVERHEAD = 16;

export class Ambient {
  /** It has no clock, and was asked for the time or for a random number. */
  hasRefused = false;
  readonly #now: number | null;
  readonly #seed: string;
  #draws = 0;
  #generator: Int32Array | undefined;
  #lines: LogLine[] | null = null;
  #room: number;

  /** The same seed gives the same numbers, so a call that runs again takes the same path. */
  constructor(now: number | null, seed: string, consoleBytes: number) {
    this.#now = now;
    this.#seed = seed;
    this.#room = consoleBytes;
  }

  /** `what` names the use in a refusal. */
  now(what = 'the clock'): number {
    if (this.#now === null) throw this.#refusal(what);
    return this.#now;
  }

  random(): number {
    this.#generator ??= new Int32Array(this.#draw('Math.random()').buffer, 0, 4);
    return (
      ((nextWord(this.#generator) >>> 6) * 2 ** 27 + (nextWord(this.#generator) >>> 5)) / 2 ** 53
    );
  }

  /** Of version 4. */
  uuid(): string {
    const hex = bytesToHex(this.#draw('crypto.randomUUID()').subarray(0, 16));
    const variant = '89ab'[Number.parseInt(hex.charAt(16), 16) % 4];
    return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-4${hex.slice(13, 16)}-${variant}${hex.slice(17, 20)}-${hex.slice(20)}`;
  }

  print(level: LogLevel, values: unknown[]): void {
    if (this.#room <= 0) return;
    const text = formatLine(values).slice(0, this.#room).toWellFormed();
    this.#room -= text.length + LINE_OVERHEAD;
    this.#lines ??= [];
    this.#lines.push([level, text]);
    if (this.#room <= 0) this.#lines.push(['warn', 'More output is past the limit consoleBytes.']);
  }

  takeLines(): LogLine[] | null {
    const lines = this.#lines;
    this.#lines = null;
    return lines;
  }

  /** A hash, so that what a function has drawn tells nothing of the seed, or of any other draw. */
  #draw(what: string): Uint8Array {
    if (this.#now === null) throw this.#refusal(what);
    return sha256(toUtf8(`${this.#seed} ${this.#draws++}`));
  }

  #refusal(what: string): TypeError {
    this.hasRefused = true;
    return impurityError(what);
  }
}

/** For a function with no clock, no random numbers and no console. */
export const SILENT = new Ambient(null, '', 0);

/** The sfc32 generator. */
function nextWord(state: Int32Array): number {
  const b = state[1] as number;
  const c = state[2] as number;
  const counter = state[3] as number;
  const word = ((state[0] as number) + b + counter) | 0;
  state[0] = b ^ (b >>> 9);
  state[1] = c + (c << 3);
  state[2] = ((c << 21) | (c >>> 11)) + word;
  state[3] = counter + 1;
  return word;
}

export function impurityError(what: string): TypeError {
  return new TypeError(
    `A subscription, a watch or a user's facts cannot use ${what}: its result could change with no write. ` +
      'Work the value out on the client and pass it as a capture.',
  );
}

/** The run that is under way. `serial` and `key` say where a failure happened. */
export const current: { ambient: Ambient; serial: number; key: string | null } = {
  ambient: SILENT,
  serial: -1,
  key: null,
};

export function enter(ambient: Ambient): void {
  current.ambient = ambient;
  current.serial = -1;
  current.key = null;
}

/** For a function of the server's own, such as an index's, that runs in the middle of a visitor. */
export function nested<Result>(ambient: Ambient, work: () => Result): Result {
  const { ambient: outer, serial, key } = current;
  enter(ambient);
  try {
    return work();
  } finally {
    current.ambient = outer;
    current.serial = serial;
    current.key = key;
  }
}
