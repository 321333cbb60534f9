// Turns a branch of tests into a guard: what an entry must show for the branch to concern it. Guards
// can be looked up, so a write need not run the filter of every live query.

import { giveUp, giveUpOnNullish, isCertainTypeError, spend } from '../interpreter/budget.js';
import { decodeToRead } from '../interpreter/stored-value.js';
import type { Primitive } from '../interpreter/tree.js';
import { isObject, primitive, text } from '../interpreter/values.js';
import { type Comparison, comparisonsOf, membersOf } from './comparisons.js';
import type { Branch, Test } from './conditions.js';
import { evaluate, fieldsOf } from './term-evaluator.js';
import { coreOf, exactTextOf, isOperation, someTerm, type Term } from './terms.js';

/** What guards look at in an entry. Guards whose probes have the same `id` share one look. */
export interface Probe {
  readonly id: string;
  /** Whether a guard's value must be a prefix of what is found, and not equal to it. */
  readonly byPrefix: boolean;
  /** Only during a run, which it ends if it cannot tell, as when the filter would throw. */
  valuesIn(value: Uint8Array, key: string): readonly unknown[];
}

/** An entry passes if the probe finds one of the values in it. */
export interface Guard {
  readonly probe: Probe;
  readonly values: readonly Primitive[];
}

/** How well a guard tells live queries apart. A flag or a literal is often one that they all have. */
export const Rank = { Flag: 0, Literal: 1, KeyRange: 2, Capture: 3, Claim: 4, User: 5 } as const;

export interface RankedGuard extends Guard {
  readonly rank: number;
}

export const KEY_PROBE: Probe = { id: 'key', byPrefix: true, valuesIn: (_, key) => [key] };

const COMPARING = ['===', '!==', '==', '!=', '<', '<=', '>', '>='];
const FIELD_READS = ['chain', '!', '??'];

/** A test that the filter evaluates before the guarded one, and that the probe must evaluate too, since it may throw. */
interface Precondition {
  readonly term: Term;
  /** `scalar`: the term is compared with a capture. Comparing a scalar cannot throw, whatever the outcome. */
  readonly must: boolean | 'scalar' | undefined;
}

function isScalar(value: unknown): boolean {
  return !isObject(value) || value instanceof Date;
}

function isCaptured(term: Term): boolean {
  return someTerm(term, (part) => part.kind === 'constant' && !part.isLiteral);
}

function preconditionOf({ term, holds }: Test): Precondition {
  const operands = isOperation(term, ...COMPARING) ? term.operands : [];
  const operand = operands.find(
    (each) => each.kind === 'constant' && isScalar(each.value) && isCaptured(each),
  );
  const subject = operand && operands.find((each) => each !== operand);
  return subject ? { term: subject, must: 'scalar' } : { term, must: holds };
}

/** A probe meets hidden entries too, so under a rule it may do nothing whose time depends on them. */
function onlyReadsFields(term: Term): boolean {
  return !someTerm(term, (part) =>
    part.kind === 'link'
      ? part.args !== undefined
      : 'operator' in part && !FIELD_READS.includes(part.operator),
  );
}

/** What `includes` or `has` looks through. On a string or on bytes, `includes` is another test. */
function foundIn(subject: unknown, comparison: Comparison): readonly unknown[] {
  const isMissing = subject === null || subject === undefined;
  if (comparison.kind === 'among') return [subject];
  if (isMissing) return 'optional' in comparison && comparison.optional ? [] : giveUpOnNullish();
  if (comparison.kind === 'startsWith') return [text(subject)];
  return membersOf(subject, comparison.kind, Number.POSITIVE_INFINITY) ?? giveUp('value');
}

function probeOf(
  comparison: Comparison,
  earlier: readonly Precondition[],
  isOfRule: boolean,
): Probe {
  const { kind, subject } = comparison;
  const terms = [...earlier.map(({ term }) => term), subject];
  const fields = fieldsOf(terms);
  const find = (bytes: Uint8Array, key: string): readonly unknown[] => {
    const args = [decodeToRead(bytes, fields), key];
    for (const { term, must } of earlier) {
      const value = evaluate(term, args);
      if (must === 'scalar' && !isScalar(value)) giveUp('value');
      if (must === !value) return [];
    }
    return foundIn(evaluate(subject, args), comparison);
  };
  const musts = earlier.map(({ must }) => must);
  const texts = terms.map((term) => exactTextOf(term) ?? giveUp('value'));
  return {
    id: JSON.stringify([
      kind,
      'optional' in comparison && comparison.optional,
      isOfRule,
      musts,
      texts,
    ]),
    byPrefix: kind === 'startsWith',
    valuesIn(bytes, key) {
      try {
        return find(bytes, key);
      } catch (thrown) {
        // Where a rule throws, the entry is hidden.
        if (isOfRule && isCertainTypeError(thrown)) return [];
        throw thrown;
      }
    },
  };
}

function rankOf(
  { term, isOfRule }: Test,
  values: readonly unknown[],
  user: string | undefined,
): number {
  if (!isOfRule) return isCaptured(term) ? Rank.Capture : Rank.Literal;
  if (values.some((value) => typeof value === 'string' && value.includes(user ?? '')))
    return Rank.User;
  const tellsApart = values.every(
    (value) => typeof value === 'string' || typeof value === 'number',
  );
  return tellsApart ? Rank.Claim : Rank.Flag;
}

/**
 * The best guard of a branch, if it has one. `user` is set under a read rule. Only during a run. The
 * rule's tests need no preconditions, since an error in them only hides the entry.
 */
export function guardOf(branch: Branch, user: string | undefined): RankedGuard | undefined {
  const candidates: { rank: number; make(): Guard }[] = [];
  const earlier: Precondition[] = [];
  for (const test of branch) {
    const { isOfRule = false } = test;
    const [comparison] = comparisonsOf(test, Number.POSITIVE_INFINITY);
    if (comparison && comparison.kind !== 'truthy' && comparison.kind !== 'relation') {
      const subject = isOfRule ? coreOf(comparison.subject) : comparison.subject;
      const values = comparison.kind === 'among' ? comparison.values : [comparison.value];
      const before = isOfRule ? [] : [...earlier];
      const terms = [subject, ...before.map(({ term }) => term)];
      // A capture in these terms would give each live query a probe of its own, which no account pays for.
      const isShared = !terms.some(isCaptured);
      if (isShared && (user === undefined || terms.every(onlyReadsFields))) {
        const make = (): Guard => ({
          probe: probeOf({ ...comparison, subject }, before, isOfRule),
          values: values.map(primitive),
        });
        candidates.push({ rank: rankOf(test, values, user), make });
      }
    }
    if (!isOfRule) earlier.push(preconditionOf(test));
  }
  for (const { rank, make } of candidates.sort((a, b) => b.rank - a.rank)) {
    try {
      return { rank, ...make() };
    } catch {
      // The interpreter lacks something of this test. If it is out of steps, the run ends here.
      spend(0);
    }
  }
  return undefined;
}
