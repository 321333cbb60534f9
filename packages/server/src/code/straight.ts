import type { Node } from 'estree';

const MAX_SOURCE = 1000;

const STRAIGHT = new Set([
  ...['BlockStatement', 'ExpressionStatement', 'ReturnStatement', 'IfStatement', 'EmptyStatement'],
  ...['VariableDeclaration', 'VariableDeclarator', 'Identifier', 'Literal', 'MemberExpression'],
  ...['ChainExpression', 'UnaryExpression', 'UpdateExpression', 'BinaryExpression'],
  ...['LogicalExpression', 'AssignmentExpression', 'ConditionalExpression', 'SequenceExpression'],
  ...['ObjectExpression', 'ArrayExpression', 'Property', 'SpreadElement', 'TemplateLiteral'],
  ...['TemplateElement', 'ObjectPattern', 'ArrayPattern', 'AssignmentPattern', 'RestElement'],
]);

function allStraight(part: unknown): boolean {
  if (typeof part !== 'object' || part === null) return true;
  const { type, operator } = part as { type?: string; operator?: string };
  // A power or shift of a bigint can take minutes.
  if (type !== undefined && (!STRAIGHT.has(type) || /\*\*|<</.test(operator ?? ''))) return false;
  return Object.values(part).every(allStraight);
}

/** Whether a function is short, and has no loop, call or inner function, so that it cannot run away. */
export function isStraight(tree: Node, source: string): boolean {
  if (tree.type !== 'ArrowFunctionExpression' || source.length > MAX_SOURCE) return false;
  return allStraight([tree.params, tree.body]);
}
