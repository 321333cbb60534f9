// A function as one expression over its arguments, with its captures filled in. Two functions that
// compute the same thing in the same way have equal terms, however they are spelt.
//
// A variable's term is shared by all of its uses, so a term may unfold to a tree that is
// exponentially larger than its function. Every walk therefore pays the run's budget for each part
// that it reaches, as the functions here do, and no term may be walked outside a run.
import { spend, spendOnText } from '../interpreter/budget.js';
import { encode } from '../interpreter/stored-value.js';
import { checkData, isObject } from '../interpreter/values.js';

export interface Constant {
  readonly kind: 'constant';
  readonly value: unknown;
  /** The code spells it out, so it is the same whatever the captures. */
  readonly isLiteral: boolean;
}

/** A step of a path: `object[key]`, or with `args` the call `object[key](...args)`. */
export interface Link {
  readonly kind: 'link';
  readonly object: Term;
  readonly key: Term;
  readonly args: readonly Term[] | undefined;
  readonly optional: boolean;
}

/**
 * - `infix`: a binary or logical operator
 * - `prefix`: a unary operator
 * - `call`: a built-in function or constructor, or with no operands a regular expression
 * - `form`: `?:`, `[]`, a template, a callback, or `chain`, which ends the reach of a `?.`
 */
export interface Operation {
  readonly kind: 'infix' | 'prefix' | 'call' | 'form';
  readonly operator: string;
  readonly operands: readonly Term[];
}

/** What was worked out of a term. Terms last for one query, which is too short for a `WeakMap`. */
interface Memo {
  text?: string;
  looseText?: string;
}

export type Term = Memo &
  (
    | Constant
    | Link
    | Operation
    /** The function's own come first, and those of its callbacks after. */
    | { readonly kind: 'argument'; readonly index: number }
    /** `first` is evaluated, and may throw, though only `value` counts. */
    | { readonly kind: 'after'; readonly first: Term; readonly value: Term }
    /** It may do anything. */
    | { readonly kind: 'unknown' }
  );

export const UNKNOWN: Term = { kind: 'unknown' };
export const ARGUMENTS: readonly Term[] = [0, 1].map((index) => ({ kind: 'argument', index }));

export function constant(value: unknown, isLiteral = false): Constant {
  return { kind: 'constant', value, isLiteral };
}

export function isOperation(term: Term, ...operators: string[]): term is Operation {
  return 'operator' in term && operators.includes(term.operator);
}

/** What a walk pays for each part of a term that it reaches. */
export const TERM_STEPS = 4;
const COPIED_CHARACTERS_A_STEP = 64;

/** Pays for a text that was joined from the texts of terms. */
export function joined(text: string): string {
  spend(TERM_STEPS + text.length / COPIED_CHARACTERS_A_STEP);
  return text;
}

export function subtermsOf(term: Term): readonly Term[] {
  spend(TERM_STEPS);
  if (term.kind === 'link') return [term.object, term.key, ...(term.args ?? [])];
  if (term.kind === 'after') return [term.first, term.value];
  return 'operands' in term ? term.operands : [];
}

export function someTerm(term: Term, test: (part: Term) => boolean): boolean {
  return test(term) || subtermsOf(term).some((part) => someTerm(part, test));
}

/** The term that gives its value. */
export function coreOf(term: Term): Term {
  spend(1);
  if (term.kind === 'after') return coreOf(term.value);
  return isOperation(term, 'chain') ? coreOf(term.operands[0] as Term) : term;
}

const NAME = /^[A-Za-z_$][\w$]*$/;
let unnamed = 0;

function textOfValue(value: unknown): string {
  if (typeof value === 'string') {
    spendOnText(value.length);
    return JSON.stringify(value);
  }
  if (typeof value === 'bigint') return `${value}n`;
  if (!isObject(value)) return Object.is(value, -0) ? '(-0)' : `${value}`;
  if (Array.isArray(value) && value.length === 0 && Object.keys(value).length === 0) return '[]';
  try {
    checkData(value);
    return `#${Buffer.from(encode(value)).toString('base64')}`;
  } catch {
    return `#${++unnamed}`;
  }
}

function textOfForm(operator: string, parts: string[]): string {
  if (operator === '?:') return `(${parts[0]} ? ${parts[1]} : ${parts[2]})`;
  if (operator === '[]') return `[${parts.join(', ')}]`;
  if (operator === 'template') return `\`${parts.map((part) => `\${${part}}`).join('')}\``;
  return operator === '=>' ? `(${parts.slice(1).join(', ')}) => ${parts[0]}` : `${parts[0]}`;
}

function print(term: Term, keepsAll: boolean): string {
  return joined(join(term, keepsAll));
}

function join(term: Term, keepsAll: boolean): string {
  const inner = (part: Term): string => (keepsAll ? print(part, true) : joined(textOf(part)));
  switch (term.kind) {
    case 'constant':
      return textOfValue(term.value);
    case 'argument':
      return ['value', 'key'][term.index] ?? `item${term.index}`;
    case 'after':
      return keepsAll ? `(${inner(term.first)}, ${inner(term.value)})` : inner(term.value);
    case 'link': {
      const { object, key, args, optional } = term;
      const isName =
        key.kind === 'constant' && typeof key.value === 'string' && NAME.test(key.value);
      const step = isName
        ? `${optional ? '?' : ''}.${key.value}`
        : `${optional ? '?.' : ''}[${inner(key)}]`;
      const endsChain =
        !optional &&
        object.kind !== 'link' &&
        coreOf(object).kind === 'link' &&
        inner(object).includes('?.');
      const start = endsChain ? `(${inner(object)})` : inner(object);
      return start + step + (args ? `(${args.map(inner).join(', ')})` : '');
    }
    case 'infix':
      return `(${term.operands.map(inner).join(` ${term.operator} `)})`;
    case 'prefix':
      return `(${term.operator} ${inner(term.operands[0] as Term)})`;
    case 'call':
      return term.operator.startsWith('/')
        ? term.operator
        : `${term.operator}(${term.operands.map(inner).join(', ')})`;
    case 'form': {
      const isCallback = term.operator === '=>';
      return textOfForm(
        term.operator,
        term.operands.map((part) => (isCallback ? print(part, true) : inner(part))),
      );
    }
    case 'unknown':
      return `#${++unnamed}`;
  }
}

/**
 * Equal for terms that give the same value if neither throws. It is JavaScript, unless it holds a
 * `#`. It leaves out what an `after` evaluates first, except in a callback.
 */
export function textOf(term: Term): string {
  term.text ??= print(term, false);
  return term.text;
}

/** Equal for terms that give the same value and throw alike. Undefined if a part has no text. */
export function exactTextOf(term: Term): string | undefined {
  const unnamedBefore = unnamed;
  const text = print(term, true);
  return unnamed === unnamedBefore ? text : undefined;
}
