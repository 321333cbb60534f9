import { type ErrorCode, SojournError } from '../errors.js';
import { className, constructorOf, NATIVE_CODE, nameOf, prototypesOf, sourceOf } from './kinds.js';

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
  #advice = '';

  constructor(code: ErrorCode, explain: (path: string) => string) {
    this.#code = code;
    this.#explain = explain;
  }

  /** Notes where `thrown` happened, if it is a refusal, and returns it. */
  static at(step: string, thrown: unknown): unknown {
    if (Refusal.#is(thrown)) thrown.#steps.unshift(step);
    return thrown;
  }

  /** Adds a sentence to `thrown`, if it is a refusal that lacks it, and returns it. */
  static advise(advice: string, thrown: unknown): unknown {
    if (Refusal.#is(thrown)) thrown.#advice = advice;
    return thrown;
  }

  static toError(root: string, thrown: unknown): unknown {
    if (!Refusal.#is(thrown)) return thrown;
    const steps = thrown.#steps;
    const path = steps.slice(0, SHOWN_STEPS).join('') + (steps.length > SHOWN_STEPS ? '…' : '');
    const message = thrown.#explain(root + path);
    const advice = thrown.#advice;
    return new SojournError(
      thrown.#code,
      message.includes(advice) ? message : `${message} ${advice}`,
    );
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

/** The prototype of a class may hold, under this key, what its instances are and what to do instead. */
export const WHY_IT_STAYS: unique symbol = Symbol.for('sojourn.stays');

/** `hidden` is the state that a copy would lose. `more` is advice for a class that is not native. */
export function refuseInstance(instance: object, hidden: string, more: string): Refusal {
  const own: unknown = Reflect.get(instance, WHY_IT_STAYS);
  if (Array.isArray(own)) return unserializable(String(own[0]), String(own[1]));
  if (instance instanceof Promise) return unserializable('a Promise', 'Await it first.');
  if (Symbol.iterator in instance && 'next' in instance)
    return unserializable(
      `an iterator (${Object.prototype.toString.call(instance).slice(8, -1)})`,
      'Spread it into an array, as in [...map.values()].',
    );
  // A real one would have been read.
  const type = [Map, Set, Date].find((type) => instance instanceof type)?.name;
  if (type !== undefined) {
    return unserializable(
      `a Proxy around a ${type}, as Vue's reactive() makes`,
      `Pass the ${type} itself, which Vue's toRaw() gives.`,
    );
  }
  const isNative = NATIVE_CODE.test(sourceOf(constructorOf(prototypesOf(instance)[0] ?? {})));
  return unserializable(
    `an instance of ${quoted(className(instance))} with ${hidden}`,
    `${isNative ? '' : more}Pass the plain data that it holds.`,
  );
}

export function refuseConversion(instance: object, method: string): Refusal {
  // The `constructor` of a captured instance's stand-in refuses to be read.
  const name = nameOf(constructorOf(Object.getPrototypeOf(instance)));
  const what = `an instance${name && ` of ${quoted(name)}`} with its own ${method}()`;
  return new Refusal(
    'UNSERIALIZABLE',
    (path) =>
      `${path} is ${what}. It would come back without that, and then compare or print as something ` +
      'else. Store the plain value, such as String(it), +it or { ...it }.',
  );
}

export function quoted(text: string): string {
  return JSON.stringify(text.length > SHOWN_KEY ? `${text.slice(0, SHOWN_KEY)}…` : text);
}

export function keyStep(key: string): string {
  return key.length <= SHOWN_KEY && /^[a-z_$][\w$]*$/i.test(key) ? `.${key}` : `[${quoted(key)}]`;
}
