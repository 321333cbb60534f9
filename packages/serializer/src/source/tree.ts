import type {
  ArrowFunctionExpression,
  ClassExpression,
  Expression,
  FunctionExpression,
  Identifier,
  Node,
} from 'estree';

export type FunctionTree = ArrowFunctionExpression | FunctionExpression | ClassExpression;

type Slots = Record<string, unknown>;

function isNode(value: unknown): value is Node {
  return typeof value === 'object' && value !== null && 'type' in value;
}

export function childrenOf(node: Node): Node[] {
  const children: Node[] = [];
  if (node.type === 'Identifier' || node.type === 'Literal') return children;
  for (const value of Object.values(node)) {
    if (Array.isArray(value)) {
      for (const item of value) if (isNode(item)) children.push(item);
    } else if (isNode(value)) {
      children.push(value);
    }
  }
  return children;
}

/** Calls `visit` on each node, parents first. */
export function walk(node: Node, visit: (node: Node, parent?: Node) => void, parent?: Node): void {
  visit(node, parent);
  for (const child of childrenOf(node)) walk(child, visit, node);
}

/** Puts what `replace` returns in the place of each node below `node`, children first. */
export function rewrite(node: Node, replace: (node: Node, parent: Node) => Node | undefined): void {
  if (node.type === 'Identifier' || node.type === 'Literal') return;
  const visit = (holder: Slots, key: string | number): void => {
    const child = holder[key];
    if (!isNode(child)) return;
    rewrite(child, replace);
    holder[key] = replace(child, node) ?? child;
  };
  const slots = node as unknown as Slots;
  for (const key of Object.keys(node)) {
    const value = slots[key];
    if (!Array.isArray(value)) visit(slots, key);
    else for (const index of value.keys()) visit(value as unknown as Slots, index);
  }
}

export function identifier(name: string): Identifier {
  return { type: 'Identifier', name };
}

export function member(object: Expression, name: string): Expression {
  const property = identifier(name);
  return { type: 'MemberExpression', object, property, computed: false, optional: false };
}

export function call(callee: Expression, ...args: Expression[]): Expression {
  return { type: 'CallExpression', callee, arguments: args, optional: false };
}

export function objectLiteral(fields: Record<string, Expression>): Expression {
  const flags = { kind: 'init', method: false, shorthand: false, computed: false } as const;
  return {
    type: 'ObjectExpression',
    properties: Object.entries(fields).map(([key, value]) => ({
      type: 'Property',
      key: identifier(key),
      value,
      ...flags,
    })),
  };
}

/** `Object`, in a way that no local can shadow. */
export function objectConstructor(): Expression {
  return member(objectLiteral({}), 'constructor');
}

export function stringIn(node: Node | null | undefined): string | undefined {
  return node?.type === 'Literal' && typeof node.value === 'string' ? node.value : undefined;
}

/** The name that a key gives, if it is known without running anything. */
export function keyName(key: Node, computed: boolean): string | undefined {
  if (key.type === 'PrivateIdentifier') return `#${key.name}`;
  return key.type === 'Identifier' && !computed ? key.name : stringIn(key);
}

/** The `f` of `(0, f)`, which is how tools call an import without a `this`. */
export function withoutZero(node: Node): Node {
  if (node.type !== 'SequenceExpression' || node.expressions.length !== 2) return node;
  return node.expressions[0]?.type === 'Literal' ? (node.expressions[1] as Node) : node;
}

/** For `a.b.c`, the node `a` and the names `['a', 'b', 'c']`. `this` counts as a name. */
export function pathOf(node: Node): { root: Node; names: string[] } | undefined {
  if (node.type === 'Identifier') return { root: node, names: [node.name] };
  if (node.type === 'ThisExpression') return { root: node, names: ['this'] };
  if (node.type !== 'MemberExpression' || node.optional) return undefined;
  const name = keyName(node.property, node.computed);
  if (name === undefined || name.includes('.')) return undefined;
  const path = pathOf(node.object);
  path?.names.push(name);
  return path;
}
