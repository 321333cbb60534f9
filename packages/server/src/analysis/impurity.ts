import { childrenOf, nodesIn, type Program, type TreeNode } from '../interpreter/tree.js';

export type Impurity = 'the clock' | 'Math.random()' | 'crypto.randomUUID()';

/** The clock or random numbers, if every call of the function that gets so far uses them. */
export function findCertainImpurity({ root }: Program): Impurity | undefined {
  return root.kind === 'function' ? firstIn([root.body]) : undefined;
}

/** The same, if any part of the function names them. */
export function findAnyImpurity({ root }: Program): Impurity | undefined {
  for (const node of nodesIn(root)) {
    const isNamed =
      node.kind === 'builtIn' &&
      ({ kind: 'call', callee: node, args: [], optional: false } as const);
    const found = impurityOf(isNamed || node);
    if (found !== undefined) return found;
  }
  return undefined;
}

function firstIn(nodes: readonly TreeNode[]): Impurity | undefined {
  for (const node of nodes) {
    const found = impurityOf(node) ?? firstIn(certainChildren(node));
    if (found !== undefined) return found;
  }
  return undefined;
}

function impurityOf(node: TreeNode): Impurity | undefined {
  if (node.kind === 'new')
    return node.type === 'Date' && node.args.length === 0 ? 'the clock' : undefined;
  if (node.kind !== 'call' || node.callee.kind !== 'builtIn') return undefined;
  if (node.callee.path === 'Date.now') return 'the clock';
  if (node.callee.path === 'crypto.randomUUID') return 'crypto.randomUUID()';
  return node.callee.path === 'Math.random' ? 'Math.random()' : undefined;
}

/** Each enclosing block asks again. */
const leaving = new WeakMap<TreeNode, boolean>();

function mayLeave(node: TreeNode): boolean {
  const leaves = leaving.get(node) ?? findLeaving(node);
  leaving.set(node, leaves);
  return leaves;
}

function findLeaving(node: TreeNode): boolean {
  if (node.kind === 'function') return false;
  // A statement that was not compiled may hold anything.
  if (node.kind === 'evaluate' && node.value.kind === 'unsupported') return true;
  return ['return', 'break', 'continue'].includes(node.kind) || childrenOf(node).some(mayLeave);
}

/** The parts of a node that run whenever it does. */
function certainChildren(node: TreeNode): readonly TreeNode[] {
  switch (node.kind) {
    case 'block': {
      const last = node.statements.findIndex(mayLeave);
      return last === -1 ? node.statements : node.statements.slice(0, last + 1);
    }
    case 'if':
    case 'conditional':
      return [node.test];
    case 'logical':
      return [node.left];
    case 'compoundAssign':
      return ['&&', '||', '??'].includes(node.operator) ? [node.target] : childrenOf(node);
    case 'switch':
      return [node.subject];
    case 'forOf':
    case 'forIn':
      return [node.source];
    case 'for':
      return node.start ? [node.start] : [];
    case 'function':
    case 'chain':
    case 'default':
    case 'try':
    case 'unsupported':
      return [];
    default:
      return childrenOf(node);
  }
}
