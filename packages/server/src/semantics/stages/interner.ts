import type { Evaluator } from './evaluator.js';

type Encode = Evaluator<never>['encode'];

const MAX_DEPTH = 16;

/**
 * Maps equal objects to the first of them. Rows are decoded one by one, so identity, by which
 * `Set` and `Map` go, would make every object a group of its own.
 */
export class Interner {
  readonly #firsts = new Map<string, unknown>();
  readonly #evaluator: Pick<Evaluator<never>, 'encode' | 'spendOnWalk'>;

  constructor(evaluator: Pick<Evaluator<never>, 'encode' | 'spendOnWalk'>) {
    this.#evaluator = evaluator;
  }

  intern(value: unknown): unknown {
    if (typeof value !== 'object' || value === null) return value;
    this.#evaluator.spendOnWalk?.(value);
    const print = fingerprint(value, 0, this.#evaluator.encode);
    const first = this.#firsts.get(print);
    if (first !== undefined) return first;
    this.#firsts.set(print, value);
    return value;
  }
}

function fingerprint(value: unknown, depth: number, encode: Encode): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'bigint') return `${value}n`;
  if (value === null || ['number', 'boolean', 'undefined'].includes(typeof value))
    return `${value}`;
  const inner = (item: unknown): string => fingerprint(item, depth + 1, encode);
  // The codec takes over where a cycle could be, and for everything that is not plain.
  if (depth < MAX_DEPTH && Array.isArray(value)) return `[${Array.from(value, inner)}]`;
  if (depth < MAX_DEPTH && Object.getPrototypeOf(value) === Object.prototype) {
    const fields = Object.entries(value as object).map(([name, item]) => inner(name) + inner(item));
    return `{${fields.sort()}}`;
  }
  return `<${encode(value, 'element').join(' ')}>`;
}
