// Evaluates terms on an entry, by turning them back into a tree for the interpreter.
import { giveUp, spend } from '../interpreter/budget.js';
import { FUNCTIONS } from '../interpreter/built-ins/globals.js';
import { GOES_ON } from '../interpreter/evaluate/expressions.js';
import { Frame } from '../interpreter/evaluate/frame.js';
import { Lambda, linkFunction } from '../interpreter/evaluate/functions.js';
import { findFieldUse, resolveFields } from '../interpreter/field-use.js';
import { decodeToRead } from '../interpreter/stored-value.js';
import {
  type Expression,
  type FunctionNode,
  type Member,
  nodesIn,
  type UnaryOperator,
  type Variable,
} from '../interpreter/tree.js';
import { primitive } from '../interpreter/values.js';
import type { Operation, Term } from './terms.js';

const ARGUMENT_NODES = [0, 1].map((id): Variable => ({ kind: 'variable', id, depth: 0, slot: id }));

/** Gives up on a callback, a regular expression, and code that was not understood. */
function expressionOf(term: Term): Expression {
  spend(10);
  switch (term.kind) {
    case 'constant':
      if (Array.isArray(term.value) && term.isLiteral && term.value.length === 0)
        return { kind: 'array', items: [] };
      return { kind: 'literal', value: primitive(term.value) };
    case 'argument':
      return ARGUMENT_NODES[term.index] ?? giveUp('operation');
    case 'after':
      return { kind: 'sequence', parts: [expressionOf(term.first), expressionOf(term.value)] };
    case 'link': {
      const [object, key] = [expressionOf(term.object), expressionOf(term.key)];
      const callee: Member = { kind: 'member', object, key, optional: term.optional };
      return term.args
        ? { kind: 'call', callee, args: term.args.map(expressionOf), optional: false }
        : callee;
    }
    case 'unknown':
      return giveUp('operation');
    default:
      return operationOf(term, term.operands.map(expressionOf));
  }
}

function operationOf({ kind, operator }: Operation, parts: Expression[]): Expression {
  const [first, second, third] = parts as [Expression, Expression, Expression];
  if (kind === 'prefix')
    return { kind: 'unary', operator: operator as UnaryOperator, operand: first };
  if (kind === 'infix') {
    const node = {
      kind: operator in GOES_ON ? 'logical' : 'binary',
      operator,
      left: first,
      right: second,
    };
    return node as Expression;
  }
  if (operator === '?:')
    return { kind: 'conditional', test: first, whenTrue: second, whenFalse: third };
  if (operator === 'chain') return { kind: 'chain', operand: first };
  if (operator === '[]') return { kind: 'array', items: parts };
  if (operator === 'template') return { kind: 'template', parts };
  if (operator.startsWith('new ')) return { kind: 'new', type: operator.slice(4), args: parts };
  if (!FUNCTIONS.has(operator)) return giveUp('operation');
  return {
    kind: 'call',
    callee: { kind: 'builtIn', path: operator },
    args: parts,
    optional: false,
  };
}

function functionOf(body: Expression): FunctionNode {
  const frame = { frameSize: 2, hoistedSlots: [], selfSlot: null };
  return {
    kind: 'function',
    params: ARGUMENT_NODES,
    rest: null,
    ...frame,
    body,
    weight: nodesIn(body).length,
  };
}

/** Some terms of one entry. Making one, and using it, must happen during a run. */
export class TermEvaluator {
  readonly #parts: readonly Expression[];
  #linked:
    | { readonly lambdas: Lambda[]; readonly fields: readonly string[] | undefined }
    | undefined;

  constructor(terms: readonly Term[]) {
    // A part of a chain may skip the rest, and must then give `undefined`.
    this.#parts = terms.map((term) => ({ kind: 'chain', operand: expressionOf(term) }));
  }

  /** Decodes the fields that the terms name. Gives a function that evaluates the term at an index. */
  on(bytes: Uint8Array, key: string): (at: number) => unknown {
    const { lambdas, fields } = this.#linked ?? this.#link();
    const args = [decodeToRead(bytes, fields), key];
    return (at) => lambdas[at]?.call(args);
  }

  /** Equal guards share the first one's evaluator, so most are never linked. */
  #link(): { readonly lambdas: Lambda[]; readonly fields: readonly string[] | undefined } {
    const root = functionOf({ kind: 'sequence', parts: this.#parts });
    const fields = resolveFields(findFieldUse({ root, captureCount: 0, obstacle: undefined }), []);
    const outer = new Frame([], undefined);
    const lambdas = this.#parts.map((part) => new Lambda(linkFunction(functionOf(part)), outer));
    this.#linked = { lambdas, fields };
    return this.#linked;
  }
}
