import { createHash } from 'node:crypto';
import { ANALYSIS_STEPS } from '../analysis/filters.js';
import { readTerm } from '../analysis/term-reader.js';
import { constant, coreOf, isOperation, someTerm, type Term, textOf } from '../analysis/terms.js';
import type { Limits } from '../base/limits.js';
import type { CheckedVisitor } from '../code/registry.js';
import { spend, spendOnText } from '../interpreter/budget.js';
import { UnbuiltRegExp } from '../interpreter/decoder.js';
import { Lambda } from '../interpreter/evaluate/functions.js';
import { KeyFunction } from '../interpreter/key-function.js';
import { evaluateQuietly } from '../interpreter/run.js';
import { childrenOf, type FunctionNode, type TreeNode } from '../interpreter/tree.js';
import { bind, DESCRIBING, NamedExport } from '../interpreter/visitors.js';

/** What the server makes of an index's `keyOf`. */
export class IndexFunction {
  readonly visitor: CheckedVisitor;
  readonly keyFunction: KeyFunction;
  /** Undefined if the planner cannot read it. */
  readonly term: Term | undefined;
  readonly isCompound: boolean;
  /** Equal for the same function, whatever its names and, if it has a term, its spelling. */
  readonly identity: string;

  constructor(visitor: CheckedVisitor, multi: boolean, limits: Limits) {
    this.visitor = visitor;
    this.keyFunction = new KeyFunction(visitor, multi);
    const read = evaluateQuietly(limits, ANALYSIS_STEPS, () => {
      const term = readTerm(bind(visitor));
      return someTerm(term, ({ kind }) => kind === 'unknown')
        ? undefined
        : { term, text: textOf(term), givesArray: isOperation(coreOf(term), '[]') };
    });
    this.term = read?.term;
    const { root } = visitor.code.program;
    this.isCompound =
      !multi && (read?.givesArray || (root.kind === 'function' && returnsArray(root)));
    const description =
      (read && !/#\d/.test(read.text) ? read.text : undefined) ??
      evaluateQuietly(limits, ANALYSIS_STEPS, () => shapeOf(bind(visitor, DESCRIBING), [])) ??
      JSON.stringify([visitor.codes.map(({ id }) => id), Array.from(visitor.captures ?? [])]);
    this.identity = createHash('sha256').update(description).digest('base64').slice(0, 22);
  }
}

/** Whether one of its own results is written as an array. */
function returnsArray({ body }: FunctionNode): boolean {
  const isArray = (node: TreeNode): boolean =>
    node.kind === 'array' ||
    (node.kind === 'conditional' && [node.whenTrue, node.whenFalse].some(isArray)) ||
    (node.kind === 'logical' && node.operator === '&&' && isArray(node.right));
  const returnsOne = (node: TreeNode): boolean =>
    node.kind === 'return'
      ? isArray(node.value)
      : node.kind !== 'function' && childrenOf(node).some(returnsOne);
  return isArray(body) || returnsOne(body);
}

/** Its tree, which has no names, with the value of each capture in its place. It throws if there is none. */
function shapeOf(helper: Lambda, callers: readonly Lambda[]): string {
  if (callers.includes(helper)) return `caller ${callers.indexOf(helper)}`;
  const captures = helper.outer.slots;
  const describe = (value: unknown): string => {
    if (value instanceof Lambda) return shapeOf(value, [...callers, helper]);
    const isLiteral = value instanceof UnbuiltRegExp || value instanceof NamedExport;
    const text = isLiteral ? value.literal : textOf(constant(value));
    if (/^#\d+$/.test(text)) throw new TypeError('It is no data.');
    spendOnText(text.length);
    return text;
  };
  return JSON.stringify(helper.node, (_, part) => {
    spend(2);
    if (part?.kind === 'unsupported' && part.what === undefined)
      throw new TypeError('It hides code.');
    if (part?.kind === 'literal') return textOf(constant(part.value));
    return part?.kind === 'variable' && part.id < captures.length
      ? describe(captures[part.id])
      : part;
  });
}
