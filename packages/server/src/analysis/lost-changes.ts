// Finds changes that can have no effect: to an updater's parameter, and to a capture that nothing reads.
// Each comes from treating a copy as the original, so the call would succeed and the change be lost.
import {
  childrenOf,
  nodesIn,
  type Program,
  type TreeNode,
  type Variable,
} from '../interpreter/tree.js';
import { methodOf, pathOf } from './mutation.js';

const ADDING = /^(push|unshift|add|set)$/;
const LOOPS = ['for', 'forOf', 'forIn'];

type Assignment = Extract<TreeNode, { kind: 'assign' | 'compoundAssign' | 'increment' }>;

export interface LostChanges {
  /** As an updater or a reducer, it assigns to its own copy of the value or of a part, and drops that. */
  readonly assignsToCopy: boolean;
  /** The slots of the captures that it changes and never reads. */
  readonly unreadCaptures: readonly number[];
}

/** A function's nodes in the order of its source, each with its parent. */
class Layout {
  readonly nodes: TreeNode[] = [];
  readonly #parents = new Map<TreeNode, TreeNode>();

  constructor(root: TreeNode) {
    this.#add(root);
  }

  parentOf(node: TreeNode): TreeNode | undefined {
    return this.#parents.get(node);
  }

  /** Innermost first, and without the function itself. */
  ancestorsOf(node: TreeNode): TreeNode[] {
    const ancestors: TreeNode[] = [];
    for (let at = this.parentOf(node); at !== undefined; at = this.parentOf(at)) ancestors.push(at);
    return ancestors.slice(0, -1);
  }

  /** Whether nothing takes the value of the expression. */
  isDropped(node: TreeNode): boolean {
    const parent = this.parentOf(node);
    switch (parent?.kind) {
      case 'evaluate':
        return true;
      case 'sequence':
        return parent.parts.at(-1) !== node || this.isDropped(parent);
      case 'unary':
        return parent.operator === 'void';
      case 'chain':
        return this.isDropped(parent);
      case 'logical':
        return parent.right === node && this.isDropped(parent);
      case 'conditional':
        return parent.test !== node && this.isDropped(parent);
      case 'function': {
        const call = this.parentOf(parent);
        return call?.kind === 'call' && methodOf(call) === 'forEach';
      }
      default:
        return false;
    }
  }

  #add(node: TreeNode): void {
    this.nodes.push(node);
    for (const child of childrenOf(node)) {
      this.#parents.set(child, node);
      this.#add(child);
    }
  }
}

function repeats({ kind }: TreeNode): boolean {
  return kind === 'function' || LOOPS.includes(kind);
}

function isAssignmentTo(node: TreeNode | undefined, target: TreeNode): node is Assignment {
  const assigns = ['assign', 'compoundAssign', 'increment'].includes(node?.kind ?? '');
  return assigns && (node as Assignment).target === target;
}

/** Whether this use of a variable only changes it, or something that it holds. */
function onlyChanges(layout: Layout, use: Variable): boolean {
  let path: TreeNode = use;
  let parent = layout.parentOf(path);
  while (parent?.kind === 'member' && parent.object === path) {
    path = parent;
    parent = layout.parentOf(path);
  }
  if (isAssignmentTo(parent, path)) return layout.isDropped(parent);
  if (parent?.kind === 'call' && parent.args[0] === path && pathOf(parent) === 'Object.assign')
    return layout.isDropped(parent);
  if (parent?.kind !== 'call' || parent.callee !== path || !ADDING.test(methodOf(parent)))
    return false;
  // As the result of `(v) => found.push(v)`, the length of a copy is of no use either.
  const isBody = layout.parentOf(parent)?.kind === 'function';
  return layout.isDropped(parent) || (isBody && methodOf(parent) === 'push');
}

function usesById({ nodes }: Layout): Map<number, Variable[]> {
  const uses = new Map<number, Variable[]>();
  for (const node of nodes) {
    if (node.kind !== 'variable') continue;
    if (!uses.get(node.id)?.push(node)) uses.set(node.id, [node]);
  }
  return uses;
}

function variablesOf(pattern: TreeNode): number[] {
  if (pattern.kind === 'variable') return [pattern.id];
  return pattern.kind === 'default'
    ? variablesOf(pattern.target)
    : childrenOf(pattern).flatMap(variablesOf);
}

/** The parameter's variables, and those that are declared as a part or an item of it. */
function copiesOf(param: TreeNode, { nodes }: Layout): Set<number> {
  const ids = new Set(variablesOf(param));
  const isPart = (node: TreeNode): boolean =>
    node.kind === 'member' ? isPart(node.object) : node.kind === 'variable' && ids.has(node.id);
  const copyIn = (node: TreeNode): TreeNode | undefined => {
    if (node.kind === 'declare') return isPart(node.value) ? node.target : undefined;
    if (node.kind === 'forOf')
      return node.declares && isPart(node.source) ? node.target : undefined;
    if (node.kind !== 'call' || !/^(forEach|map)$/.test(methodOf(node))) return undefined;
    const [callback] = node.args;
    return callback?.kind === 'function' && isPart(node.callee) ? callback.params[0] : undefined;
  };
  for (const node of nodes) {
    const copy = copyIn(node);
    for (const id of copy ? variablesOf(copy) : []) ids.add(id);
  }
  return ids;
}

/** Whether the last thing that happens to a variable is an assignment that nothing reads. */
function endsInDeadStore(layout: Layout, uses: readonly Variable[]): boolean {
  const last = uses.findLast((use) => isAssignmentTo(layout.parentOf(use), use));
  const store = last && layout.parentOf(last);
  if (last === undefined || store === undefined) return false;
  // `n++` gives the old value. Only as the last of several, as in `[i++, i++]`, is that surely meant.
  const isAlone = uses.filter((use) => isAssignmentTo(layout.parentOf(use), use)).length === 1;
  if (!layout.isDropped(store) && !(store.kind === 'increment' && !store.prefix && isAlone))
    return false;
  const own = new Set(nodesIn(store));
  const at = uses.indexOf(last);
  // A store in a loop or a callback is read by its own next iteration, unless each iteration has its own variable.
  const repeatsOf = (use: Variable): number => layout.ancestorsOf(use).filter(repeats).length;
  if (!layout.isDropped(store) && repeatsOf(last) > repeatsOf(uses[0] as Variable)) return false;
  return uses.every(
    (use, nth) => own.has(use) || (nth < at && (nth === 0 || repeatsOf(use) === 0)),
  );
}

/** Whether the whole parameter is given a new value, in a function that returns none. */
function replacesInVain(layout: Layout, body: TreeNode, uses: readonly Variable[]): boolean {
  const givesValue = (node: TreeNode): boolean =>
    node.kind === 'return'
      ? node.value.kind !== 'literal' || node.value.value !== undefined
      : node.kind !== 'function' && childrenOf(node).some(givesValue);
  const isReplaced = (use: Variable): boolean => {
    const store = layout.parentOf(use);
    if (!isAssignmentTo(store, use)) return false;
    if (store.kind === 'assign') return ['object', 'array', 'binary'].includes(store.value.kind);
    return store.kind !== 'compoundAssign' || !['??', '||', '&&'].includes(store.operator);
  };
  return body.kind === 'block' && !givesValue(body) && uses.some(isReplaced);
}

export function findLostChanges({ root, captureCount }: Program): LostChanges {
  const layout = new Layout(root);
  const hidesCode = layout.nodes.some((node) => node.kind === 'unsupported' && !node.what);
  if (root.kind !== 'function' || hidesCode) return { assignsToCopy: false, unreadCaptures: [] };
  const uses = usesById(layout);
  const [param] = root.params;
  const isDead = (id: number): boolean => endsInDeadStore(layout, uses.get(id) ?? []);
  const assignsToCopy =
    param !== undefined &&
    ([...copiesOf(param, layout)].some((id) => id >= captureCount && isDead(id)) ||
      (param.kind === 'variable' && replacesInVain(layout, root.body, uses.get(param.id) ?? [])));
  const unreadCaptures = [...uses]
    .filter(([id, all]) => id < captureCount && all.every((use) => onlyChanges(layout, use)))
    .map(([id]) => id);
  return { assignsToCopy, unreadCaptures };
}
