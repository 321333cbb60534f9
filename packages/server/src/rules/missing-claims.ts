// In JavaScript `doc.org === user.org` is true if neither has an `org`, which would show the entry to
// every user whose token lacks that claim. Rules are therefore rewritten before they are compiled: a
// claim that is compared or searched for becomes `claim ?? NOTHING`. The interpreter, the planner and
// the sandbox all run the rewritten code, so they agree.
import { keyName, printCode, rewriteSyntax } from '@sojourn/serializer/internal';
import type * as Syntax from 'estree';
import type { CodeText } from '../code/analysis.js';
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

/** What must take the place of each operand when that is `undefined` or `null`. */
function findStandIns(flow: ClaimFlow, tree: Syntax.Node): Map<Syntax.Node, Syntax.Expression> {
  const standIns = new Map<Syntax.Node, Syntax.Expression>();
  const guard = (nodes: readonly (Syntax.Node | null)[], standIn: Syntax.Expression): void => {
    for (const node of nodes)
      if (node && node.type !== 'SpreadElement' && flow.mayBeClaim(node))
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
    if (COMPARERS.test(nameOf(call))) guard(args, NO_TEXT);
    if (!SEARCHES.test(nameOf(call))) return;
    guard(args, NO_TEXT);
    const [sought] = args;
    if (callee.type !== 'MemberExpression' || !sought || sought.type === 'SpreadElement') return;
    // The planner can read a search of a list of constants, but not one for `field ?? NO_TEXT`.
    if (callee.object.type === 'ArrayExpression') guard(callee.object.elements, NO_TEXT);
    else if (flow.mayHoldClaim(callee.object)) standIns.set(sought, NO_TEXT);
  };
  rewriteSyntax(tree, (node, parent) => {
    if (node.type === 'CallExpression') inCall(node);
    else if (isEquality(node)) {
      if (![node.left, node.right].some(isNullishLiteral)) guard([node.left, node.right], NO_VALUE);
    } else if (node.type === 'BinaryExpression') {
      if (isText(node)) guard([node.left, node.right], NO_TEXT);
      if (node.operator === 'in') guard([node.left], NO_TEXT);
    } else if (node.type === 'TemplateLiteral') guard(node.expressions, NO_TEXT);
    else if (node.type === 'MemberExpression' && node.computed) guard([node.property], NO_TEXT);
    else if (node.type === 'SwitchCase' && node.test && !isNullishLiteral(node.test)) {
      const { discriminant } = parent as Syntax.SwitchStatement;
      if ([discriminant, node.test].some((side) => flow.mayBeClaim(side)))
        standIns.set(node.test, NO_VALUE);
    }
    return undefined;
  });
  return standIns;
}

/** The codes of the rule, in their order. It rewrites the trees of `flow`, which is of no use afterwards. */
export function guardClaims(flow: ClaimFlow): CodeText[] {
  const found = flow.codes.map((code) => ({ ...code, standIns: findStandIns(flow, code.tree) }));
  return found.map(({ tree, names, standIns }) => {
    rewriteSyntax(tree, (node) => {
      const [left, right] = [node as Syntax.Expression, standIns.get(node)];
      return right && { type: 'LogicalExpression', operator: '??', left, right };
    });
    return { source: printCode(tree), names };
  });
}
