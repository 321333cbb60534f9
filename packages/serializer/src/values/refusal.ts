import { type ErrorCode, SojournError } from '../errors.js';

const SHOWN_STEPS = 12;
const SHOWN_KEY = 64;

/**
 * Thrown inside an encoder, and gathers its path on the way out, so that a value that can travel
 * pays nothing for paths. It never passes through a caller's code.
 */
export class Refusal {
  readonly #code: ErrorCode;
  readonly #explain: (path: string) => string;
  readonly #steps: string[] = [];

  constructor(code: ErrorCode, explain: (path: string) => string) {
    this.#code = code;
    this.#explain = explain;
  }

  /** Notes where `thrown` happened, if it is a refusal, and returns it. */
  static at(step: string, thrown: unknown): unknown {
    if (Refusal.#is(thrown)) thrown.#steps.unshift(step);
    return thrown;
  }

  static toError(root: string, thrown: unknown): unknown {
    if (!Refusal.#is(thrown)) return thrown;
    const steps = thrown.#steps;
    const path = steps.slice(0, SHOWN_STEPS).join('') + (steps.length > SHOWN_STEPS ? '…' : '');
    return new SojournError(thrown.#code, thrown.#explain(root + path));
  }

  // Unlike `instanceof`, this runs no trap of a proxy that a getter threw.
  static #is(thrown: unknown): thrown is Refusal {
    return typeof thrown === 'object' && thrown !== null && #steps in thrown;
  }
}

export function unserializable(what: string, advice: string): Refusal {
  return new Refusal(
    'UNSERIALIZABLE',
    (path) => `${path} is ${what}, which cannot travel. ${advice}`,
  );
}

export function quoted(text: string): string {
  return JSON.stringify(text.length > SHOWN_KEY ? `${text.slice(0, SHOWN_KEY)}…` : text);
}

export function keyStep(key: string): string {
  return key.length <= SHOWN_KEY && /^[a-z_$][\w$]*$/i.test(key) ? `.${key}` : `[${quoted(key)}]`;
}
