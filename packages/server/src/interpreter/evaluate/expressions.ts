// Turns each node into a closure, once, so that a run does not look at the tree.
import { unreachable } from '../../base/invariant.js';
import { giveUp, spend } from '../budget.js';
import { CONSTRUCTORS, FUNCTIONS, INSTANCE_TESTS } from '../built-ins/globals.js';
import { callMethod, methodsNamed } from '../built-ins/methods.js';
import { BINARY, UNARY } from '../operators.js';
import {
  defineField,
  deleteProperty,
  getProperty,
  type Key,
  spreadNamesOf,
  toKey,
} from '../properties.js';
import {
  type CallNode,
  type Expression,
  type LogicalOperator,
  type Member,
  stringIn,
} from '../tree.js';
import { callable, type Fields, forEachItem, isRecord, toText } from '../values.js';
import { linkAssignment } from './assignments.js';
import { type Evaluate, variableReader } from './frame.js';
import { Lambda, linkFunction } from './functions.js';

export type ExpressionOf<Kind> = Extract<Expression, { kind: Kind }>;

/** Passed up from a `?.` that found nothing, as far as its chain. */
export const SKIPPED = Symbol('skipped');

/** Whether the right side is evaluated. */
export const GOES_ON: Readonly<Record<LogicalOperator, (left: unknown) => boolean>> = {
  '&&': (left) => Boolean(left),
  '||': (left) => !left,
  '??': (left) => left === null || left === undefined,
};

export function skips(value: unknown, optional: boolean): boolean {
  return value === SKIPPED || (optional && (value === null || value === undefined));
}

export function linkExpression(node: Expression): Evaluate {
  switch (node.kind) {
    case 'literal':
      return () => node.value;
    case 'variable':
      return variableReader(node);
    case 'builtIn': {
      const builtIn = FUNCTIONS.get(node.path);
      return () => builtIn;
    }
    case 'template': {
      const parts = node.parts.map(linkExpression);
      return (frame) => parts.reduce((text, part) => text + toText(part(frame)), '');
    }
    case 'array':
      return linkItems(node.items);
    case 'object':
      return linkObject(node);
    case 'function': {
      const code = linkFunction(node);
      return (frame) => new Lambda(code, frame);
    }
    case 'member': {
      const [objectOf, keyOf, { optional }] = [
        linkExpression(node.object),
        linkKey(node.key),
        node,
      ];
      return (frame) => {
        const object = objectOf(frame);
        return skips(object, optional) ? SKIPPED : getProperty(object, keyOf(frame));
      };
    }
    case 'chain': {
      const operand = linkExpression(node.operand);
      return (frame) => {
        const value = operand(frame);
        return value === SKIPPED ? undefined : value;
      };
    }
    case 'call':
      return node.callee.kind === 'member' ? linkMethodCall(node, node.callee) : linkCall(node);
    case 'new': {
      const [construct, args] = [CONSTRUCTORS.get(node.type), linkItems(node.args)];
      return (frame) => construct?.(args(frame));
    }
    case 'instanceof': {
      const [test, operand] = [INSTANCE_TESTS.get(node.type), linkExpression(node.operand)];
      return (frame) => test?.(operand(frame));
    }
    case 'unary': {
      const [apply, operand] = [UNARY[node.operator], linkExpression(node.operand)];
      return (frame) => apply(operand(frame));
    }
    case 'delete': {
      const [object, key] = [linkExpression(node.target.object), linkKey(node.target.key)];
      return (frame) => deleteProperty(object(frame), key(frame));
    }
    case 'binary': {
      const [left, right] = [linkExpression(node.left), linkExpression(node.right)];
      const apply = BINARY[node.operator];
      return (frame) => apply(left(frame), right(frame));
    }
    case 'logical': {
      const [left, right] = [linkExpression(node.left), linkExpression(node.right)];
      const goesOn = GOES_ON[node.operator];
      return (frame) => {
        const value = left(frame);
        return goesOn(value) ? right(frame) : value;
      };
    }
    case 'conditional': {
      const test = linkExpression(node.test);
      const [whenTrue, whenFalse] = [linkExpression(node.whenTrue), linkExpression(node.whenFalse)];
      return (frame) => (test(frame) ? whenTrue(frame) : whenFalse(frame));
    }
    case 'sequence': {
      const parts = node.parts.map(linkExpression);
      return (frame) => parts.reduce<unknown>((_, part) => part(frame), undefined);
    }
    case 'assign':
    case 'compoundAssign':
    case 'increment':
      return linkAssignment(node);
    case 'unsupported':
      return () => giveUp('operation');
    default:
      return unreachable(node);
  }
}

export function linkKey(node: Expression): Evaluate<Key> {
  const name = stringIn(node);
  if (name !== undefined) {
    // The name as V8 keeps it for properties, which it compares by address.
    const [interned = name] = Object.keys({ [name]: true });
    return () => interned;
  }
  const key = linkExpression(node);
  return (frame) => toKey(key(frame));
}

function linkItems(nodes: CallNode['args']): Evaluate<unknown[]> {
  const parts = nodes.map((node) => {
    const isSpread = node.kind === 'spread';
    return { isSpread, evaluate: linkExpression(isSpread ? node.operand : node) };
  });
  return (frame) => {
    spend(2);
    const items: unknown[] = [];
    for (const { isSpread, evaluate } of parts) {
      if (isSpread) forEachItem(evaluate(frame), (item) => items.push(item) > 0);
      else items.push(evaluate(frame));
    }
    return items;
  };
}

function linkObject({ fields }: ExpressionOf<'object'>): Evaluate {
  const parts = fields.map((field) => {
    if (field.kind === 'spread') return { keyOf: null, evaluate: linkExpression(field.operand) };
    return { keyOf: linkKey(field.key), evaluate: linkExpression(field.value) };
  });
  return (frame) => {
    spend(6);
    const object: Fields = {};
    for (const { keyOf, evaluate } of parts) {
      if (keyOf !== null) defineField(object, keyOf(frame), evaluate(frame));
      else {
        const source = evaluate(frame) as Fields;
        for (const name of spreadNamesOf(source)) defineField(object, name, source[name]);
      }
    }
    return object;
  };
}

function linkCall({ callee, args, optional }: CallNode): Evaluate {
  const [calleeOf, argsOf] = [linkExpression(callee), linkItems(args)];
  return (frame) => {
    const target = calleeOf(frame);
    return skips(target, optional) ? SKIPPED : callable(target).call(argsOf(frame));
  };
}

function linkMethodCall({ args, optional }: CallNode, callee: Member): Evaluate {
  const [objectOf, keyOf, argsOf] = [
    linkExpression(callee.object),
    linkKey(callee.key),
    linkItems(args),
  ];
  const name = stringIn(callee.key);
  const known = name === undefined ? undefined : methodsNamed(name);
  return (frame) => {
    const object = objectOf(frame);
    if (skips(object, callee.optional)) return SKIPPED;
    const key = keyOf(frame);
    if (typeof key !== 'number' && !isRecord(object)) {
      return callMethod(object, known ?? methodsNamed(key), argsOf(frame));
    }
    // A function that is kept in an object. It cannot use `this`, so it is not given one.
    const target = getProperty(object, key);
    return skips(target, optional) ? SKIPPED : callable(target).call(argsOf(frame));
  };
}
