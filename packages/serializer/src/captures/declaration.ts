import { SourceCache } from '../cache.js';
import { SojournError } from '../errors.js';
import { ambiguous } from '../source/advice.js';
import { isProgramMinified, isShortName, looksMinified } from '../source/minified.js';
import { type Thunk, thunkOf } from '../source/thunk.js';
import { type Translation, translate } from '../source/translate.js';
import { nameOf, sourceOf } from '../values/kinds.js';

/** A translation, and all that it took for granted about the declaration. */
interface Plan {
  readonly translation: Translation;
  readonly thunk: Thunk | undefined;
  readonly isHelper: boolean;
  readonly present: readonly string[];
  readonly absent: readonly string[];
  /** A capture that was matched by a name which a minifier may have given to another variable. */
  readonly doubtful: string | undefined;
}

const PLANS_PER_SOURCE = 16;
const NOTHING = Object.freeze({});

// By text, because an inline arrow function is a new object each time that it is evaluated.
const plansBySource = new SourceCache<Plan[]>();

function notCaptures(captures: unknown): SojournError {
  const type = captures === null ? 'null' : Array.isArray(captures) ? 'an array' : typeof captures;
  return new SojournError(
    'INVALID_ARGUMENT',
    `Captures must be an object, as in { min }, or a thunk, as in () => ({ min }), not ${type}.`,
  );
}

/** The captures that a caller declared, as they are at this moment. */
export class Declaration {
  readonly values: Readonly<Record<string, unknown>>;
  readonly #thunk: Thunk | undefined;

  constructor(captures: unknown = NOTHING) {
    this.#thunk = typeof captures === 'function' ? thunkOf(sourceOf(captures)) : undefined;
    const values: unknown = typeof captures === 'function' ? captures() : captures;
    if (typeof values !== 'object' || values === null || Array.isArray(values)) {
      throw notCaptures(values);
    }
    this.values = values as Record<string, unknown>;
  }

  translate(fn: unknown, isHelper: boolean, text = sourceOf(fn)): Translation {
    const plans = plansBySource.get(text) ?? plansBySource.set(text, []);
    let plan = plans.find((plan) => plan.isHelper === isHelper && this.#fits(plan));
    if (plan === undefined) {
      plan = this.#plan(text, nameOf(fn), isHelper);
      if (plans.push(plan) > PLANS_PER_SOURCE) plans.shift();
    }
    if (plan.doubtful !== undefined && Object.keys(this.values).length > 1) {
      throw ambiguous(plan.doubtful, 'a minifier may have given that name to another variable');
    }
    return plan.translation;
  }

  #fits({ thunk, present, absent }: Plan): boolean {
    if (thunk !== this.#thunk) return false;
    for (const key of present) if (!Object.hasOwn(this.values, key)) return false;
    for (const key of absent) if (Object.hasOwn(this.values, key)) return false;
    return true;
  }

  #plan(text: string, name: string, isHelper: boolean): Plan {
    const thunk = this.#thunk;
    const [present, absent] = [new Set<string>(), new Set<string>()];
    const has = (key: string): boolean => {
      const found = Object.hasOwn(this.values, key);
      (found ? present : absent).add(key);
      return found;
    };
    const keys = (): string[] => Object.keys(this.values);
    const translation = translate(text, name, { thunk, has, keys }, isHelper);
    const short = [...present].find(isShortName);
    const minified = short !== undefined && looksMinified(text) && isProgramMinified();
    const doubtful = minified ? short : undefined;
    return { translation, thunk, isHelper, present: [...present], absent: [...absent], doubtful };
  }
}
