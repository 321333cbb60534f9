// Reads one test as a comparison of a part of the entry with a constant.
import { spend } from '../interpreter/budget.js';
import type { Test } from './conditions.js';
import { coreOf, isOperation, type Term } from './terms.js';

const MAX_MEMBERS = 4096;
const MIRRORED: Readonly<Record<string, Relation>> = { '<': '>', '<=': '>=', '>': '<', '>=': '<=' };
const FALSY = [undefined, null, false, 0, 0n, '', Number.NaN];

export type Relation = '<' | '<=' | '>' | '>=';

export type Comparison = { readonly subject: Term } & (
  | { readonly kind: 'among'; readonly values: readonly unknown[] }
  | { readonly kind: 'truthy' }
  | { readonly kind: 'relation'; readonly relation: Relation; readonly value: unknown }
  // `optional`: a missing subject is no error.
  | { readonly kind: 'startsWith'; readonly value: string; readonly optional: boolean }
  | { readonly kind: 'includes' | 'has'; readonly value: unknown; readonly optional: boolean }
);

/** What a search of this constant by this method looks through. */
export function membersOf(
  collection: unknown,
  method: unknown,
  most = MAX_MEMBERS,
): unknown[] | undefined {
  const hasKeys = method === 'has' && (collection instanceof Set || collection instanceof Map);
  const isList = method === 'includes' && Array.isArray(collection);
  const size = hasKeys ? collection.size : isList ? collection.length : Number.POSITIVE_INFINITY;
  if (!Number.isFinite(size) || size > most) return undefined;
  spend(size / 4);
  return Array.from(hasKeys ? collection.keys() : (collection as unknown[]));
}

function ofInfix(
  operator: string,
  left: Term,
  right: Term,
  holds: boolean,
): Comparison | undefined {
  const [subject, operand] = left.kind === 'constant' ? [right, left] : [left, right];
  if (operand.kind !== 'constant') return undefined;
  const { value } = operand;
  if (operator === (holds ? '===' : '!=='))
    return { kind: 'among', subject, values: Number.isNaN(value) ? [] : [value] };
  if (operator === (holds ? '==' : '!=') && (value === null || value === undefined))
    return { kind: 'among', subject, values: [null, undefined] };
  const mirrored = MIRRORED[operator];
  if (mirrored === undefined || !holds) return undefined;
  return {
    kind: 'relation',
    subject,
    relation: subject === left ? (operator as Relation) : mirrored,
    value,
  };
}

/** Each way to read the test, the most telling first. Only during a run. */
export function comparisonsOf({ term, holds }: Test, maxMembers = MAX_MEMBERS): Comparison[] {
  spend(10);
  if (holds === undefined) return [];
  const whole: Comparison = holds
    ? { kind: 'truthy', subject: term }
    : { kind: 'among', subject: term, values: FALSY };
  const core = isOperation(term, 'chain') ? (term.operands[0] as Term) : term;
  if (core.kind === 'infix') {
    const infix = ofInfix(core.operator, ...(core.operands as [Term, Term]), holds);
    return infix ? [infix, whole] : [whole];
  }
  if (!holds || core.kind !== 'link' || core.args?.length !== 1 || core.key.kind !== 'constant')
    return [whole];
  const { object, optional } = core;
  const [argument, method] = [core.args[0] as Term, core.key.value];
  const values =
    object.kind === 'constant' ? membersOf(object.value, method, maxMembers) : undefined;
  if (values !== undefined) return [{ kind: 'among', subject: argument, values }, whole];
  if (argument.kind !== 'constant') return [whole];
  const { value } = argument;
  if (method === 'startsWith' && typeof value === 'string')
    return [{ kind: 'startsWith', subject: object, value, optional }, whole];
  if (method === 'has') return [{ kind: 'has', subject: object, value, optional }, whole];
  if (method !== 'includes') return [whole];
  const includes = { kind: 'includes', subject: object, value, optional } as const;
  const orEmpty = object.kind === 'infix' && isOperation(object, '??', '||') ? object.operands : [];
  const fallback = orEmpty[1] && coreOf(orEmpty[1]);
  const isEmpty =
    fallback?.kind === 'constant' && Array.isArray(fallback.value) && fallback.value.length === 0;
  return isEmpty
    ? [includes, { ...includes, subject: orEmpty[0] as Term, optional: true }, whole]
    : [includes, whole];
}
