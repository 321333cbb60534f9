// In JavaScript `doc.org === user.org` is true if neither has an `org`, which would show the entry to
// every user whose token lacks that claim. Rules are therefore rewritten before they are compiled: a
// claim that is compared or searched for is replaced, where it is `undefined`, by a value that matches
// nothing. The interpreter, the planner and the sandbox all run the rewritten code, so they agree.

import { randomUUID } from 'node:crypto';
import { keyName, printCode, rewriteSyntax } from '@sojourn/serializer/internal';
import type * as Syntax from 'estree';
import type { CodeText } from '../model/visitor.js';
import { type ClaimFlow, isEquality, isNullishLiteral } from './claim-flow.js';

/** `NaN`, in a spelling that no variable can hide. No operator finds it equal to anything. */
const NO_VALUE: Syntax.Expression = {
  type: 'BinaryExpression',
  operator: '/',
  left: { type: 'Literal', value: 0 },
  right: { type: 'Literal', value: 0 },
};
/** For searches, which would find `NaN` or turn it into a word. No key holds lone surrogates. */
const NO_TEXT: Syntax.Expression = { type: 'Literal', value: '\udfff\udfff' };

/** The facts' function builds keys of claims, so its text must be a valid key. Nobody can guess this one. */
const NO_KEY: Syntax.Expression = { type: 'Literal', value: `(missing claim ${randomUUID()})` };

const VOID: Syntax.Expression = {
  type: 'UnaryExpression',
  operator: 'void',
  prefix: true,
  argument: { type: 'Literal', value: 0 },
};

const SEARCHES = /^(includes|has|get|indexOf|lastIndexOf|startsWith|endsWith)$/;
/** Functions of JavaScript and of libraries that compare their arguments, or turn them into text. */
const COMPARERS = /^(String|hasOwn|is|eq|equals?|isEqual|deepEqual|isDeepStrictEqual)$/;

function nameOf({ callee }: Syntax.CallExpression): string {
  if (callee.type === 'MemberExpression') return keyName(callee.property, callee.computed) ?? '';
  return callee.type === 'Identifier' ? callee.name : '';
}

function isText(node: Syntax.Node): boolean {
  if (node.type === 'BinaryExpression')
    return node.operator === '+' && [node.left, node.right].some(isText);
  return node.type === 'Literal' ? typeof node.value === 'string' : node.type === 'TemplateLiteral';
}

/** What must take the place of each operand when that is `undefined`. */
function findStandIns(
  flow: ClaimFlow,
  tree: Syntax.Node,
  noText: Syntax.Expression,
): Map<Syntax.Node, Syntax.Expression> {
  const standIns = new Map<Syntax.Node, Syntax.Expression>();
  const guard = (nodes: readonly (Syntax.Node | null)[], standIn: Syntax.Expression): void => {
    for (const node of nodes)
      if (node && node.type !== 'SpreadElement' && flow.mayBeMissing(node))
        standIns.set(node, standIn);
  };
  const inCall = (call: Syntax.CallExpression): void => {
    const { callee, arguments: args } = call;
    if (args.some(isNullishLiteral)) return;
    guard(
      args.filter((_, at) => flow.onlyCompares(call, at)),
      NO_VALUE,
    );
    if (flow.calleesOf(call).length > 0) return;
    if (COMPARERS.test(nameOf(call))) guard(args, noText);
    if (!SEARCHES.test(nameOf(call))) return;
    guard(args, noText);
    const [sought] = args;
    if (callee.type !== 'MemberExpression' || !sought || sought.type === 'SpreadElement') return;
    // The planner can read a search of a list of constants, but not one for a field with a stand-in.
    if (callee.object.type === 'ArrayExpression') guard(callee.object.elements, noText);
    else if (flow.mayHoldClaim(callee.object)) standIns.set(sought, noText);
  };
  rewriteSyntax(tree, (node, parent) => {
    if (node.type === 'CallExpression') inCall(node);
    else if (isEquality(node)) {
      if (![node.left, node.right].some(isNullishLiteral)) guard([node.left, node.right], NO_VALUE);
    } else if (node.type === 'BinaryExpression') {
      if (isText(node)) guard([node.left, node.right], noText);
      if (node.operator === 'in') guard([node.left], noText);
    } else if (node.type === 'TemplateLiteral') guard(node.expressions, noText);
    else if (node.type === 'MemberExpression' && node.computed) guard([node.property], noText);
    else if (node.type === 'SwitchCase' && node.test && !isNullishLiteral(node.test)) {
      const { discriminant } = parent as Syntax.SwitchStatement;
      if ([discriminant, node.test].some((side) => flow.mayBeMissing(side)))
        standIns.set(node.test, NO_VALUE);
    }
    return undefined;
  });
  return standIns;
}

function isPath(node: Syntax.Node): boolean {
  if (node.type === 'ChainExpression') return isPath(node.expression);
  if (node.type !== 'MemberExpression') return node.type === 'Identifier';
  return isPath(node.object) && (node.property.type === 'Literal' || isPath(node.property));
}

/** A path can be read twice, which is quicker than a call, and which the planner can follow. */
function withStandIn(operand: Syntax.Expression, standIn: Syntax.Expression): Syntax.Expression {
  if (isPath(operand)) {
    const test = { type: 'BinaryExpression', operator: '===', left: operand, right: VOID } as const;
    return { type: 'ConditionalExpression', test, consequent: standIn, alternate: operand };
  }
  const value = { type: 'Identifier', name: 'value' } as const;
  const params = [{ type: 'AssignmentPattern', left: value, right: standIn } as const];
  const callee = {
    type: 'ArrowFunctionExpression',
    params,
    body: value,
    expression: true,
  } as const;
  return { type: 'CallExpression', callee, arguments: [operand], optional: false };
}

/** The codes of the rule, in their order. It rewrites the trees of `flow`, which is of no use afterwards. */
export function guardClaims(flow: ClaimFlow, readsMaps: boolean): CodeText[] {
  const noText = readsMaps ? NO_KEY : NO_TEXT;
  const found = flow.codes.map((code) => ({
    ...code,
    standIns: findStandIns(flow, code.tree, noText),
  }));
  return found.map(({ tree, names, standIns }) => {
    rewriteSyntax(tree, (node) => {
      const standIn = standIns.get(node);
      return standIn && withStandIn(node as Syntax.Expression, standIn);
    });
    return { source: printCode(tree), names };
  });
}
