// The index that would have served a query, as the call that makes it.
import { type Comparison, comparisonsOf } from '../../analysis/comparisons.js';
import type { Branch } from '../../analysis/conditions.js';
import { ANALYSIS_STEPS } from '../../analysis/filters.js';
import { coreOf, someTerm, type Term, textOf } from '../../analysis/terms.js';
import type { Limits } from '../../base/limits.js';
import { evaluateQuietly } from '../../interpreter/run.js';
import type { Query } from '../query.js';
import type { Order } from './comparator.js';
import { IndexMatch, pathOf, shapeOfTerm } from './index-path.js';
import { keyRangesOf } from './key-path.js';
import { orderedPathFor, readQuery } from './options.js';

const MAX_PARTS = 3;

function isIndexable(subject: Term): boolean {
  const usesValue = someTerm(subject, (part) => part.kind === 'argument' && part.index === 0);
  return (
    usesValue &&
    !someTerm(subject, ({ kind }) => kind === 'unknown') &&
    !textOf(subject).includes('#')
  );
}

function termOf(parts: readonly Term[]): Term {
  return parts.length === 1
    ? (parts[0] as Term)
    : { kind: 'form', operator: '[]', operands: parts };
}

function callOf(parts: readonly Term[], multi: boolean): string {
  const text = textOf(termOf(parts));
  const fields = parts.map(
    (part) =>
      /value\??((?:\??\.\w+(?![\w(]))+)/.exec(textOf(part))?.[1]?.split('.').at(-1) ?? 'value',
  );
  const name = `by${fields.map((field) => field.charAt(0).toUpperCase() + field.slice(1)).join('And')}`;
  const usesKey = someTerm(termOf(parts), (part) => part.kind === 'argument' && part.index === 1);
  return `createIndex('${name}', (value${usesKey ? ', key' : ''}) => ${text}${multi ? ', { multi: true }' : ''})`;
}

function suggestFor(branch: Branch, order: Order | undefined): string | undefined {
  const comparisons = branch.flatMap((test) =>
    test.holds ? comparisonsOf(test) : comparisonsOf(test).slice(0, -1),
  );
  const subjectsOf = (...kinds: Comparison['kind'][]): Term[] => {
    const subjects = comparisons
      .filter(({ kind }) => kinds.includes(kind))
      .map(({ subject }) => coreOf(subject));
    return [
      ...new Map(
        subjects.filter(isIndexable).map((subject) => [textOf(subject), subject]),
      ).values(),
    ];
  };
  const fixed = subjectsOf('among').slice(0, MAX_PARTS);
  if (order !== undefined && isIndexable(order.subject)) {
    const parts = [...fixed, coreOf(order.subject)];
    if (orderedPathFor(shapeOfTerm(termOf(parts), false), [branch], order))
      return callOf(parts, false);
  }
  const bounded = subjectsOf('relation', 'startsWith');
  const tries = [
    ...[[...fixed, ...bounded.slice(0, 1)], ...[...fixed, ...bounded].map((one) => [one])].map(
      (parts) => ({ parts, multi: false }),
    ),
    ...subjectsOf('includes').map((subject) => ({ parts: [subject], multi: true })),
  ];
  const serving = tries.find(({ parts, multi }) => {
    const path =
      parts.length > 0
        ? pathOf(new IndexMatch(shapeOfTerm(termOf(parts), multi), branch))
        : undefined;
    return path !== undefined && path.depth > parts.length - 1;
  });
  return serving && callOf(serving.parts, serving.multi);
}

/** One call for each side of an `||`. Undefined if no index would serve the whole query. */
export function suggestIndex(query: Query, limits: Limits, isLimited: boolean): string | undefined {
  const { branches, sort } = readQuery(query, limits, Date.now());
  return evaluateQuietly(limits, ANALYSIS_STEPS, () => {
    const open = branches.filter((branch) => keyRangesOf(branch) === undefined);
    const calls = open.map((branch) =>
      suggestFor(branch, isLimited && branches.length === 1 ? sort?.order : undefined),
    );
    return calls.length === 0 || calls.includes(undefined)
      ? undefined
      : [...new Set(calls)].join('; ');
  });
}
