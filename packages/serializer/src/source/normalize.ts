import type {
  BlockStatement,
  Expression,
  Literal,
  Node,
  Statement,
  TaggedTemplateExpression,
} from 'estree';
import { isPlainName } from './parse.js';
import {
  call,
  type FunctionTree,
  identifier,
  member,
  objectConstructor,
  objectLiteral,
  rewrite,
  stringIn,
} from './tree.js';

// Source that ses refuses or that has no UTF-8 form. Strings and names can be escaped. A regular
// expression or a tagged template shows its raw text to the program, so it is built from strings.
const NEEDS_ESCAPE = /<!--|-->|\b(import|eval)\s*(\(|\/[/*]|\/$)|\p{Surrogate}/u;

function literal(value: string): Literal {
  return { type: 'Literal', value };
}

function regExpFromStrings(pattern: string, flags: string): Expression {
  const any: Literal = { type: 'Literal', regex: { pattern: '(?:)', flags: '' } };
  const args = [literal(pattern), literal(flags)];
  return { type: 'NewExpression', callee: member(any, 'constructor'), arguments: args };
}

function tagAsCall({ tag, quasi }: TaggedTemplateExpression): Expression {
  const object = (method: string, ...args: Expression[]): Expression =>
    call(member(objectConstructor(), method), ...args);
  const strings = (form: 'raw' | 'cooked'): Expression => ({
    type: 'ArrayExpression',
    elements: quasi.quasis.map(({ value: { [form]: text } }) =>
      typeof text === 'string'
        ? literal(text)
        : { type: 'UnaryExpression', operator: 'void', prefix: true, argument: literal('') },
    ),
  });
  const raw = objectLiteral({ value: object('freeze', strings('raw')) });
  const both = object('defineProperty', strings('cooked'), literal('raw'), raw);
  return call(tag, object('freeze', both), ...quasi.expressions);
}

function hasEffect(statement: Statement): boolean {
  if (statement.type === 'EmptyStatement') return false;
  // A lone string is a directive or nothing, and the code is strict anyway.
  return statement.type !== 'ExpressionStatement' || stringIn(statement.expression) === undefined;
}

function block(statement: Statement): BlockStatement {
  if (statement.type === 'BlockStatement') return statement;
  return { type: 'BlockStatement', body: [statement].filter(hasEffect) };
}

function elseBranch(statement: Statement): Statement | null {
  const branch = block(statement);
  const [first, second] = branch.body;
  if (first === undefined) return null;
  return first.type === 'IfStatement' && second === undefined ? first : branch;
}

function normalizeKey(node: { key: Node; computed: boolean }): void {
  const name = stringIn(node.key);
  if (!node.computed && name !== undefined && isPlainName(name)) node.key = identifier(name);
}

function normalizeNode(node: Node): Node | undefined {
  switch (node.type) {
    case 'BlockStatement':
    case 'StaticBlock':
      node.body = node.body.filter(hasEffect);
      break;
    case 'SwitchCase':
      node.consequent = node.consequent.filter(hasEffect);
      break;
    case 'IfStatement':
      node.consequent = block(node.consequent);
      node.alternate = node.alternate ? elseBranch(node.alternate) : null;
      break;
    case 'ForStatement':
    case 'ForInStatement':
    case 'ForOfStatement':
    case 'WhileStatement':
    case 'DoWhileStatement':
      node.body = block(node.body);
      break;
    case 'ArrowFunctionExpression': {
      const [first, second] = node.body.type === 'BlockStatement' ? node.body.body : [];
      if (first?.type === 'ReturnStatement' && first.argument && !second)
        node.body = first.argument;
      node.expression = node.body.type !== 'BlockStatement';
      break;
    }
    case 'Property': {
      const wasShorthand = node.shorthand;
      normalizeKey(node);
      const value = node.value.type === 'AssignmentPattern' ? node.value.left : node.value;
      const key = node.key.type === 'Identifier' && !node.computed ? node.key.name : undefined;
      const same = value.type === 'Identifier' && value.name === key;
      // `{ __proto__ }` makes a field, and `{ __proto__: x }` sets the prototype.
      node.shorthand = same && (key !== '__proto__' || wasShorthand);
      if (key === '__proto__' && wasShorthand && !same) {
        Object.assign(node, { key: literal(key), computed: true });
      }
      break;
    }
    case 'MethodDefinition':
    case 'PropertyDefinition':
      normalizeKey(node);
      break;
    case 'Literal':
      if ('regex' in node && NEEDS_ESCAPE.test(`${node.regex.pattern}/`)) {
        return regExpFromStrings(node.regex.pattern, node.regex.flags);
      }
      break;
    case 'TaggedTemplateExpression':
      if (node.quasi.quasis.some(({ value }) => NEEDS_ESCAPE.test(value.raw))) {
        return tagAsCall(node);
      }
  }
  return undefined;
}

/** Takes out of a tree the choices of style that make no difference to what it does. */
export function normalize(tree: FunctionTree): void {
  rewrite(tree, normalizeNode);
  normalizeNode(tree);
}
