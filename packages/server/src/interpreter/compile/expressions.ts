import type * as Syntax from 'estree';
import { CONSTANTS, CONSTRUCTORS, FUNCTIONS, INSTANCE_TESTS } from '../built-ins/globals.js';
import { isMissingMethod } from '../built-ins/methods.js';
import {
  type CallNode,
  type Expression,
  type Field,
  type Primitive,
  type Spread,
  stringIn,
} from '../tree.js';
import { compilePattern, compileTarget } from './patterns.js';
import type { Scopes } from './scopes.js';
import { compileFunction } from './statements.js';

type CompoundOperator = Extract<Expression, { kind: 'compoundAssign' }>['operator'];

const OBSTACLES: Partial<Record<Syntax.Node['type'], string>> = {
  ClassExpression: 'a class',
  ThisExpression: 'this',
  TaggedTemplateExpression: 'a tagged template',
  MetaProperty: 'new.target',
};

function literal(value: Primitive): Expression {
  return { kind: 'literal', value };
}

/** `Math.PI` or `Date`, unless a variable hides the global. */
function globalPath(node: Syntax.Node, scopes: Scopes): string | undefined {
  if (node.type === 'Identifier') return scopes.resolve(node.name) ? undefined : node.name;
  if (node.type !== 'MemberExpression' || node.computed || node.object.type !== 'Identifier') {
    return undefined;
  }
  const owner = globalPath(node.object, scopes);
  return owner && node.property.type === 'Identifier'
    ? `${owner}.${node.property.name}`
    : undefined;
}

export function compileExpression(
  node: Syntax.Expression | Syntax.Super | Syntax.PrivateIdentifier,
  scopes: Scopes,
): Expression {
  const compile = (part: Parameters<typeof compileExpression>[0]): Expression =>
    compileExpression(part, scopes);
  scopes.nodeCount++;
  const path = globalPath(node, scopes);
  if (path !== undefined) {
    if (CONSTANTS.has(path)) return literal(CONSTANTS.get(path));
    if (FUNCTIONS.has(path)) return { kind: 'builtIn', path };
    return scopes.refuse(path, path.startsWith('arguments') ? {} : { what: path });
  }
  switch (node.type) {
    case 'Identifier':
      return scopes.resolve(node.name) as Expression;
    case 'Literal':
      if (!('regex' in node)) return literal(node.value);
      return scopes.refuse('a regular expression', {
        what: `/${node.regex.pattern}/${node.regex.flags}`,
      });
    case 'TemplateLiteral': {
      const parts = node.quasis.flatMap(({ value }, index) => {
        const after = node.expressions[index];
        return [
          ...(value.cooked ? [literal(value.cooked)] : []),
          ...(after ? [compile(after)] : []),
        ];
      });
      return { kind: 'template', parts };
    }
    case 'ArrayExpression':
      return { kind: 'array', items: compileItems(node.elements, scopes) };
    case 'ObjectExpression':
      return { kind: 'object', fields: node.properties.map((part) => compileField(part, scopes)) };
    case 'ArrowFunctionExpression':
    case 'FunctionExpression':
      return compileFunction(node, scopes);
    case 'MemberExpression': {
      const object = compile(node.object);
      const key = compileKey({ key: node.property, computed: node.computed }, scopes);
      return { kind: 'member', object, key, optional: node.optional };
    }
    case 'ChainExpression':
      return { kind: 'chain', operand: compile(node.expression) };
    case 'CallExpression':
      return compileCall(node, scopes);
    case 'NewExpression': {
      const type = globalPath(node.callee, scopes);
      if (type === undefined) return scopes.refuse('a class');
      if (!CONSTRUCTORS.has(type)) scopes.refuse(type);
      const args = compileItems(node.arguments, scopes);
      if (CONSTRUCTORS.has(type)) return { kind: 'new', type, args };
      return scopes.refuse(type, { what: `new ${type}`, parts: args });
    }
    case 'UnaryExpression': {
      const operand = compile(node.argument);
      if (node.operator !== 'delete') return { kind: 'unary', operator: node.operator, operand };
      return operand.kind === 'member'
        ? { kind: 'delete', target: operand }
        : scopes.refuse('this form of delete');
    }
    case 'BinaryExpression': {
      const left = compile(node.left);
      const { operator } = node;
      if (operator !== 'instanceof')
        return { kind: 'binary', operator, left, right: compile(node.right) };
      const type = globalPath(node.right, scopes);
      if (type === undefined || !INSTANCE_TESTS.has(type)) return scopes.refuse(type ?? 'a class');
      return { kind: 'instanceof', operand: left, type };
    }
    case 'LogicalExpression':
      return {
        kind: 'logical',
        operator: node.operator,
        left: compile(node.left),
        right: compile(node.right),
      };
    case 'ConditionalExpression':
      return {
        kind: 'conditional',
        test: compile(node.test),
        whenTrue: compile(node.consequent),
        whenFalse: compile(node.alternate),
      };
    case 'SequenceExpression':
      return { kind: 'sequence', parts: node.expressions.map(compile) };
    case 'AssignmentExpression':
      return compileAssignment(node, scopes);
    case 'UpdateExpression': {
      const target = compileTarget(node.argument, scopes);
      if (target.kind === 'unsupported') return target;
      return {
        kind: 'increment',
        by: node.operator === '++' ? 1 : -1,
        prefix: node.prefix,
        target,
      };
    }
    default:
      return scopes.refuse(OBSTACLES[node.type] ?? 'a class');
  }
}

export function compileKey(
  { key, computed }: { key: Syntax.Expression | Syntax.PrivateIdentifier; computed: boolean },
  scopes: Scopes,
): Expression {
  return key.type === 'Identifier' && !computed
    ? literal(key.name)
    : compileExpression(key, scopes);
}

function compileSpread({ argument }: Syntax.SpreadElement, scopes: Scopes): Spread {
  return { kind: 'spread', operand: compileExpression(argument, scopes) };
}

function compileItems(
  nodes: readonly (Syntax.Expression | Syntax.SpreadElement | null)[],
  scopes: Scopes,
): CallNode['args'] {
  return nodes.map((node) => {
    if (node === null) return scopes.refuse('a hole in an array');
    return node.type === 'SpreadElement'
      ? compileSpread(node, scopes)
      : compileExpression(node, scopes);
  });
}

function compileField(
  node: Syntax.Property | Syntax.SpreadElement,
  scopes: Scopes,
): Field | Spread {
  if (node.type === 'SpreadElement') return compileSpread(node, scopes);
  const key = compileKey(node, scopes);
  if (node.kind !== 'init')
    return { kind: 'field', key, value: scopes.refuse('a getter or setter') };
  return { kind: 'field', key, value: compileExpression(node.value as Syntax.Expression, scopes) };
}

function compileCall(node: Syntax.SimpleCallExpression, scopes: Scopes): Expression {
  const callee = compileExpression(node.callee, scopes);
  const args = compileItems(node.arguments, scopes);
  const method = callee.kind === 'member' ? stringIn(callee.key) : undefined;
  const call: CallNode = { kind: 'call', callee, args, optional: node.optional };
  if (method === undefined || !isMissingMethod(method)) return call;
  return scopes.refuse(`the method ${method}`, { what: 'method', parts: [call] });
}

function compileAssignment(
  { operator, left, right }: Syntax.AssignmentExpression,
  scopes: Scopes,
): Expression {
  if (left.type !== 'Identifier' && left.type !== 'MemberExpression') {
    const pattern = compilePattern(left, scopes, false);
    return { kind: 'assign', target: pattern, value: compileExpression(right, scopes) };
  }
  const target = compileTarget(left, scopes);
  const value = compileExpression(right, scopes);
  if (target.kind === 'unsupported') return target;
  if (operator === '=') return { kind: 'assign', target, value };
  return {
    kind: 'compoundAssign',
    operator: operator.slice(0, -1) as CompoundOperator,
    target,
    value,
  };
}
