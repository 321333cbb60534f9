// Evaluates a term on an entry, with the interpreter's own operations. Only during a run.

import { giveUp, spend } from '../interpreter/budget.js';
import { CONSTRUCTORS, FUNCTIONS } from '../interpreter/built-ins/globals.js';
import { callMethod, methodsNamed } from '../interpreter/built-ins/methods.js';
import { GOES_ON, SKIPPED, skips } from '../interpreter/evaluate/expressions.js';
import { resolveFields } from '../interpreter/field-use.js';
import { BINARY, UNARY } from '../interpreter/operators.js';
import { getProperty, toKey } from '../interpreter/properties.js';
import type { BinaryOperator, LogicalOperator, UnaryOperator } from '../interpreter/tree.js';
import { callable, isObject, isRecord, toText } from '../interpreter/values.js';
import {
  isOperation,
  type Operation,
  subtermsOf,
  TERM_STEPS,
  type Term,
  UNKNOWN,
} from './terms.js';

/** The fields of the value that the terms read. Undefined if they use it whole. It gives up on terms that `evaluate` lacks. */
export function fieldsOf(terms: readonly Term[]): readonly string[] | undefined {
  const names = new Set<unknown>();
  const isValue = (term: Term): boolean => term.kind === 'argument' && term.index === 0;
  const visit = (term: Term): void => {
    const isBuiltIn =
      term.kind !== 'call' ||
      FUNCTIONS.has(term.operator) ||
      CONSTRUCTORS.has(term.operator.slice(4));
    const isCapturedObject = term.kind === 'constant' && isObject(term.value) && !term.isLiteral;
    if (term.kind === 'unknown' || isOperation(term, '=>') || !isBuiltIn || isCapturedObject)
      giveUp('operation');
    if (term.kind === 'link' && !term.args && isValue(term.object) && term.key.kind === 'constant')
      names.add(term.key.value);
    else if (isValue(term)) names.add(undefined);
    else subtermsOf(term).forEach(visit);
  };
  terms.forEach(visit);
  return resolveFields(
    [...names].map((_, slot) => slot),
    [...names],
  );
}

/** `args` are the entry's value and its key. */
export function evaluate(term: Term, args: readonly unknown[]): unknown {
  const value = stepOf(term, args);
  return value === SKIPPED ? undefined : value;
}

/** A link that a `?.` has skipped passes that on to the next link. */
function stepOf(term: Term, args: readonly unknown[]): unknown {
  spend(TERM_STEPS);
  if (term.kind === 'constant') return term.value;
  if (term.kind === 'argument') return args[term.index];
  if (term.kind === 'unknown') return giveUp('operation');
  if (term.kind === 'after') return [term.first, term.value].map((part) => evaluate(part, args))[1];
  if (term.kind !== 'link')
    return operate(term, (at) => evaluate(term.operands[at] ?? UNKNOWN, args));
  const object = stepOf(term.object, args);
  if (skips(object, term.optional)) return SKIPPED;
  const key = toKey(evaluate(term.key, args));
  if (term.args === undefined) return getProperty(object, key);
  if (typeof key === 'number' || isRecord(object)) return giveUp('operation');
  return callMethod(
    object,
    methodsNamed(key),
    term.args.map((each) => evaluate(each, args)),
  );
}

function operate(
  { kind, operator, operands }: Operation,
  operand: (at: number) => unknown,
): unknown {
  const first = operands.length > 0 ? operand(0) : undefined;
  if (kind === 'prefix') return UNARY[operator as UnaryOperator](first);
  if (operator in GOES_ON) return GOES_ON[operator as LogicalOperator](first) ? operand(1) : first;
  if (kind === 'infix') return BINARY[operator as BinaryOperator](first, operand(1));
  if (operator === '?:') return operand(first ? 1 : 2);
  if (operator === 'chain') return first;
  const values = operands.map((_, at) => (at === 0 ? first : operand(at)));
  if (operator === '[]') return values;
  if (operator === 'template') return values.map(toText).join('');
  if (operator.startsWith('new ')) return CONSTRUCTORS.get(operator.slice(4))?.(values);
  return callable(FUNCTIONS.get(operator)).call(values);
}
