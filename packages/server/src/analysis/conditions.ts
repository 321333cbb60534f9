// A query's leading filters, as alternatives that are each a list of tests in the order evaluated.
// An entry that fails a test of every alternative, with no error before it, leaves no trace.
import { giveUp, spend } from '../interpreter/budget.js';
import { isOperation, type Term } from './terms.js';

const MAX_BRANCHES = 64;

export interface Test {
  readonly term: Term;
  /** Whether the branch goes on if it is truthy, or if it is falsy. Undefined if either way. */
  readonly holds: boolean | undefined;
  /** It is a read rule's, so an error only hides the entry. */
  readonly isOfRule?: boolean;
}

export type Branch = readonly Test[];

export function both(firsts: readonly Branch[], seconds: readonly Branch[]): Branch[] {
  // Nothing can match, but what is evaluated first may still throw.
  if (seconds.length === 0) return firsts.filter(({ length }) => length > 0);
  if (firsts.length * seconds.length > MAX_BRANCHES) giveUp('budget');
  const joinTests = (first: Branch, second: Branch): Branch => {
    spend(20 + first.length + second.length);
    return [...first, ...second];
  };
  return firsts.flatMap((first) => seconds.map((second) => joinTests(first, second)));
}

function either(firsts: readonly Branch[], seconds: readonly Branch[]): Branch[] {
  spend(firsts.length + seconds.length);
  return [...firsts, ...seconds];
}

/** The ways in which the term can come out truthy or, with `holds` false, falsy. Only during a run. */
export function branchesOf(term: Term, holds = true): Branch[] {
  spend(20);
  if (term.kind === 'constant') return Boolean(term.value) === holds ? [[]] : [];
  if (term.kind === 'after')
    return both([[{ term: term.first, holds: undefined }]], branchesOf(term.value, holds));
  if (!('operands' in term)) return [[{ term, holds }]];
  const [first, second, third] = term.operands as [Term, Term, Term];
  if (isOperation(term, '!')) return branchesOf(first, !holds);
  const { operator, operands } = term as Extract<Term, { operator: string }>;
  const isFalse = (part: Term): boolean => part.kind === 'constant' && !part.value;
  if ((operator === 'Boolean' && operands.length === 1) || (operator === '??' && isFalse(second)))
    return branchesOf(first, holds);
  if (operator === '&&' || operator === '||') {
    const [left, right] = [branchesOf(first, holds), branchesOf(second, holds)];
    return (operator === '&&') === holds ? both(left, right) : either(left, right);
  }
  if (operator !== '?:') return [[{ term, holds }]];
  const [whenTrue, whenFalse] = [branchesOf(second, holds), branchesOf(third, holds)];
  // One side's alternatives cover the errors of the test, so a side that cannot match needs none.
  const viaTrue = whenTrue.length > 0 ? both(branchesOf(first, true), whenTrue) : [];
  if (whenFalse.length === 0 && whenTrue.length > 0) return viaTrue;
  if (second.kind === 'constant' && whenTrue.length > 0) return either(viaTrue, whenFalse);
  return either(viaTrue, both(branchesOf(first, false), whenFalse));
}
