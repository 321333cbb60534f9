import { analyze, type ScopeManager } from 'eslint-scope';
import type { Node, Program } from 'estree';
import { childrenOf, type FunctionTree } from './tree.js';

/** A use of something that the function does not define. */
export interface Outside {
  /** A variable's name, or `this`, `super`, `arguments` or `new.target`. */
  readonly name: string;
  /** Whether a variable of that name would be hidden here by a local one. */
  isShadowed(name: string): boolean;
}

export interface Scoping {
  readonly outside: ReadonlyMap<Node, Outside>;
  /** Whether the function uses the `this` that it is called with. */
  readonly usesOwnThis: boolean;
  /** Whether it refers to itself by its own name. */
  readonly usesOwnName: boolean;
}

function contextName(node: Node): string | undefined {
  if (node.type === 'ThisExpression') return 'this';
  if (node.type === 'Super') return 'super';
  return node.type === 'MetaProperty' && node.meta.name === 'new' ? 'new.target' : undefined;
}

/** The children of `node` that have the same `this` as it. */
function sameContext(node: Node): Node[] {
  if (/^(FunctionExpression|FunctionDeclaration|StaticBlock)$/.test(node.type)) return [];
  return node.type === 'PropertyDefinition' ? [node.key] : childrenOf(node);
}

function inContext(roots: Node[]): Set<Node> {
  const nodes = new Set(roots);
  for (const node of nodes) for (const child of sameContext(node)) nodes.add(child);
  return nodes;
}

interface Scope {
  readonly set: ReadonlyMap<string, unknown>;
  readonly upper: Scope | null;
}

function declares(scope: Scope | null, name: string): boolean {
  return scope !== null && (scope.set.has(name) || declares(scope.upper, name));
}

function scopesOf(tree: FunctionTree): ScopeManager {
  const program: Program = {
    type: 'Program',
    sourceType: 'module',
    body: [{ type: 'ExpressionStatement', expression: tree }],
  };
  return analyze(program, { ecmaVersion: 2024, sourceType: 'module', ignoreEval: true });
}

/** For each identifier that names a local variable: all the identifiers that name that variable. */
export function localVariables(tree: FunctionTree): Map<Node, readonly Node[]> {
  const variables = new Map<Node, readonly Node[]>();
  for (const { identifiers, references } of scopesOf(tree).scopes.flatMap((s) => s.variables)) {
    const all = [...new Set([...identifiers, ...references.map((use) => use.identifier as Node)])];
    for (const identifier of all) variables.set(identifier, all);
  }
  return variables;
}

export function analyzeScope(tree: FunctionTree): Scoping {
  const manager = scopesOf(tree);
  const outer = inContext([tree]);
  const outside = new Map<Node, Outside>();

  for (const { identifier, from } of manager.globalScope?.through ?? []) {
    const { name } = identifier;
    // eslint-scope takes `arguments` in a default parameter for a free variable.
    if (name === 'arguments' && !outer.has(identifier as Node)) continue;
    outside.set(identifier as Node, { name, isShadowed: (other) => declares(from, other) });
  }
  const isShadowed = (name: string): boolean => manager.scopes.some(({ set }) => set.has(name));
  for (const node of outer) {
    const name = contextName(node);
    if (name !== undefined) outside.set(node, { name, isShadowed });
  }

  const own = tree.type === 'FunctionExpression' ? inContext(childrenOf(tree)) : [];
  for (const node of own) {
    if (node.type === 'Super') outside.set(node, { name: 'super', isShadowed });
  }
  const nameScope = manager.scopes.find((s) => s.block === tree && s.functionExpressionScope);
  return {
    outside,
    usesOwnThis: [...own].some((node) => node.type === 'ThisExpression'),
    usesOwnName: (nameScope?.variables[0]?.references.length ?? 0) > 0,
  };
}
