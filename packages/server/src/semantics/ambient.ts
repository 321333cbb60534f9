// The clock, random numbers and console of the call that is running.
import type { LogLevel, LogLine } from '@sojourn/serializer/protocol';
import { formatLine } from './format.js';

/** What a log line costs beside its text, so that empty lines are bounded too. */
const LINE_OVERHEAD = 16;

export function newSeed(): number {
  return Math.floor(Math.random() * 2 ** 52);
}

export class Ambient {
  /** It has no clock, and was asked for the time or for a random number. */
  hasRefused = false;
  readonly #now: number | null;
  readonly #seed: number;
  #generator: Int32Array | undefined;
  #lines: LogLine[] | null = null;
  #room: number;

  /** The same seed gives the same numbers, so a call that runs again takes the same path. */
  constructor(now: number | null, seed: number, consoleBytes: number) {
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
    if (this.#now === null) throw this.#refusal('Math.random()');
    if (this.#generator === undefined) {
      this.#generator = Int32Array.of(this.#seed % 2 ** 32, this.#seed / 2 ** 32, this.#now, 1);
      for (let round = 0; round < 16; round++) nextWord(this.#generator);
    }
    return (
      ((nextWord(this.#generator) >>> 6) * 2 ** 27 + (nextWord(this.#generator) >>> 5)) / 2 ** 53
    );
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

  #refusal(what: string): TypeError {
    this.hasRefused = true;
    return impurityError(what);
  }
}

/** For a function with no clock, no random numbers and no console. */
export const SILENT = new Ambient(null, 0, 0);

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
