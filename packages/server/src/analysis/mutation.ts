// Finds slips such as `(u) => u.n++` and `(u) => u.items.map((item) => (item.done = true))`: one
// expression that changes its argument, and whose value is no new version of that argument.
import {
  type CallNode,
  childrenOf,
  type Expression,
  type FunctionNode,
  nodesIn,
  type Program,
  stringIn,
  type TreeNode,
} from '../interpreter/tree.js';

const DATE_PARTS = ['FullYear', 'Month', 'Date', 'Hours', 'Minutes', 'Seconds', 'Milliseconds'];

/** The built-in methods that change their receiver. */
export const MUTATING_METHODS: ReadonlySet<string> = new Set([
  ...['push', 'pop', 'shift', 'unshift', 'splice', 'sort', 'reverse', 'fill', 'copyWithin'],
  ...['add', 'set', 'delete', 'clear', 'next', 'compile', 'resize', 'transfer'],
  ...['setTime', 'setYear', ...DATE_PARTS.flatMap((part) => [`set${part}`, `setUTC${part}`])],
]);

/** They give an item of their receiver, which is no copy even if the receiver is. */
const PICKING = /^(at|find|findLast|get)$/;
const SUMMARIZING =
  /^(some|every|includes|has|join|(i|lastI|findI|findLastI)ndex(Of)?|push|unshift)$/;
const LISTING = /^Object\.(values|entries)$/;
const CHANGING_FIRST = /^(Object\.(assign|define)|Reflect\.(set|define|delete))/;

/** Without the nodes that only wrap another. */
function coreOf(node: TreeNode): TreeNode {
  if (node.kind === 'chain' || node.kind === 'spread') return coreOf(node.operand);
  const isMethod = node.kind === 'unsupported' && node.what === 'method';
  return (isMethod && node.parts?.[0]) || node;
}

export function methodOf({ callee }: CallNode): string {
  return (callee.kind === 'member' && stringIn(callee.key)) || '';
}

export function pathOf({ callee }: CallNode): string {
  if (callee.kind === 'builtIn') return callee.path;
  return (callee.kind === 'unsupported' && callee.what) || '';
}

/** What the node takes its value from, one step back along a path or a chain of methods. */
function sourceOf(node: TreeNode): TreeNode | undefined {
  if (node.kind === 'member') return node.object;
  if (node.kind === 'logical') return node.left;
  if (node.kind === 'compoundAssign') return node.target;
  if (node.kind === 'array') return node.items.find(({ kind }) => kind === 'spread');
  if (node.kind !== 'call') return undefined;
  if (node.callee.kind === 'member') return node.callee.object;
  return LISTING.test(pathOf(node)) ? node.args[0] : undefined;
}

/** The objects that an assignment to the pattern changes. */
function holdersOf(target: TreeNode): TreeNode[] {
  if (target.kind === 'member') return [target.object];
  if (target.kind === 'default') return holdersOf(target.target);
  if (target.kind !== 'arrayPattern' && target.kind !== 'objectPattern') return [];
  const parts = 'items' in target ? target.items : target.fields.map((field) => field.target);
  return [...parts, target.rest].flatMap((part) => (part ? holdersOf(part) : []));
}

/** The parts of an expression that may be its value. */
function resultsOf(wrapped: TreeNode): TreeNode[] {
  const node = coreOf(wrapped);
  if (node.kind === 'sequence') return resultsOf(node.parts.at(-1) as Expression);
  if (node.kind === 'logical') return [node.left, node.right].flatMap(resultsOf);
  if (node.kind === 'conditional') return [node.whenTrue, node.whenFalse].flatMap(resultsOf);
  return [node];
}

/** Follows an updater's argument through its expression. */
class Argument {
  readonly #whole: number | undefined;
  /** The variables that are the argument, or a part of it. */
  readonly #ids = new Set<number>();

  constructor(param: TreeNode, expression: TreeNode) {
    this.#whole = param.kind === 'variable' ? param.id : undefined;
    this.#bind(param);
    for (const node of nodesIn(expression)) {
      if (node.kind !== 'call' || !this.#reaches(node)) continue;
      const [callback] = node.args;
      const item =
        callback?.kind === 'function' && callback.params[/^reduce/.test(methodOf(node)) ? 1 : 0];
      if (item) this.#bind(item);
    }
  }

  isChangedBy(node: TreeNode): boolean {
    if (node.kind === 'call') {
      if (MUTATING_METHODS.has(methodOf(node))) return this.#isPart(sourceOf(node));
      return CHANGING_FIRST.test(pathOf(node)) && this.#isPart(node.args[0]);
    }
    const isWrite = 'target' in node && node.kind !== 'declare' && node.kind !== 'default';
    return isWrite && holdersOf(node.target).some((holder) => this.#isPart(holder));
  }

  /** Whether the result may be meant as the next value, as `{ ...u }` and `list.slice(1)` are. */
  mayBeRebuiltBy(result: TreeNode): boolean {
    if (result.kind === 'object' || result.kind === 'array' || result.kind === 'new') return true;
    if (result.kind === 'unsupported') return true;
    if (result.kind !== 'call') return false;
    if (!this.#reaches(result)) return true;
    if (SUMMARIZING.test(methodOf(result))) return false;
    const [callback] = result.args;
    if (methodOf(result) === 'map' && callback?.kind === 'function' && this.#givesNoItem(callback))
      return false;
    let source: TreeNode | undefined = result;
    while (source && source.kind !== 'member' && source.kind !== 'variable') {
      const next = sourceOf(source);
      source = next && coreOf(next);
    }
    return source?.kind === 'variable' && source.id === this.#whole;
  }

  #givesNoItem({ body }: FunctionNode): boolean {
    if (body.kind === 'block') return !nodesIn(body).some(({ kind }) => kind === 'return');
    return resultsOf(body).some((result) => 'target' in result && this.isChangedBy(result));
  }

  #bind(pattern: TreeNode): void {
    if (pattern.kind === 'variable') this.#ids.add(pattern.id);
    else if (pattern.kind === 'default') this.#bind(pattern.target);
    else for (const child of childrenOf(pattern)) this.#bind(child);
  }

  /** Whether its value is made from the argument, perhaps as a copy that holds the same items. */
  #reaches(wrapped: TreeNode | undefined): boolean {
    const node = wrapped && coreOf(wrapped);
    if (node === undefined) return false;
    return node.kind === 'variable' ? this.#ids.has(node.id) : this.#reaches(sourceOf(node));
  }

  #isPart(wrapped: TreeNode | undefined): boolean {
    const node = wrapped && coreOf(wrapped);
    if (node === undefined || node.kind === 'array') return false;
    if (node.kind === 'variable' || node.kind === 'member') return this.#reaches(node);
    if (node.kind !== 'call') return this.#isPart(sourceOf(node));
    if (PICKING.test(methodOf(node))) return this.#reaches(node);
    return MUTATING_METHODS.has(methodOf(node)) && this.#isPart(sourceOf(node));
  }
}

/**
 * Whether the function is one expression whose value may be only what a change to its first argument
 * left behind. `isArrow` is false for what a compiler made of an arrow: a function with one `return`.
 */
export function returnsItsChange({ root }: Program, isArrow: boolean): boolean {
  if (root.kind !== 'function' || root.params[0] === undefined) return false;
  const { body, params } = root;
  const [only, ...others] = body.kind === 'block' && !isArrow ? body.statements : [];
  const returned = only?.kind === 'return' && others.length === 0 ? only.value : undefined;
  const expression = body.kind === 'block' ? returned : body;
  if (expression === undefined) return false;
  const argument = new Argument(params[0] as TreeNode, expression);
  const results = resultsOf(expression);
  const isChange = (node: TreeNode): boolean => argument.isChangedBy(node);
  if (results.some(isChange)) return true;
  return (
    nodesIn(expression).some(isChange) && !results.some((result) => argument.mayBeRebuiltBy(result))
  );
}

function isComputedCall(node: TreeNode): boolean {
  return node.kind === 'call' && node.callee.kind === 'member' && methodOf(node) === '';
}

export function callsByComputedName({ root }: Program): boolean {
  return nodesIn(root).some(isComputedCall);
}

/** False if, as a transaction's visitor, the function changes nothing but the maps that it is given. */
export function mayChangeObjects({ root }: Program): boolean {
  const params = root.kind === 'function' ? root.params.flatMap(nodesIn) : [];
  const maps = new Set(params.flatMap((node) => (node.kind === 'variable' ? node.id : [])));
  return nodesIn(root).some((node) => {
    if (node.kind === 'unsupported') return node.what !== 'method' && !node.what?.startsWith('/');
    if (node.kind === 'builtIn') return CHANGING_FIRST.test(node.path);
    if (node.kind === 'call') return isComputedCall(node);
    if ('target' in node) return holdersOf(node.target).length > 0;
    if (node.kind !== 'member') return false;
    const isMap = node.object.kind === 'variable' && maps.has(node.object.id);
    return !isMap && MUTATING_METHODS.has(stringIn(node.key) ?? '');
  });
}

/** Whether any statement changes the first argument, although a run may skip it or change nothing by it. */
export function changesItsArgument({ root }: Program): boolean {
  if (root.kind !== 'function' || root.params[0] === undefined) return false;
  const argument = new Argument(root.params[0], root.body);
  return nodesIn(root.body).some((node) => argument.isChangedBy(node));
}

/** Whether it leaves fields out on purpose: it returns or spreads the rest of `{ secret, ...rest }`. */
export function dropsFields({ root }: Program): boolean {
  const nodes = nodesIn(root);
  const idOf = (node: TreeNode | null): number[] => (node?.kind === 'variable' ? [node.id] : []);
  const rests = new Set(
    nodes.flatMap((node) => (node.kind === 'objectPattern' ? idOf(node.rest) : [])),
  );
  const passedOn = nodes.flatMap((node) => {
    if (node.kind === 'spread') return [node.operand];
    return node.kind === 'return' ? resultsOf(node.value) : [];
  });
  const results = root.kind === 'function' ? resultsOf(root.body) : [];
  return [...passedOn, ...results].flatMap(idOf).some((id) => rests.has(id));
}

/** Whether it has a `set(key, variable)`, so that a run with no write may just have stopped before that. */
export function setsVariable({ root }: Program): boolean {
  return nodesIn(root).some(
    (node) => node.kind === 'call' && methodOf(node) === 'set' && node.args[1]?.kind === 'variable',
  );
}
