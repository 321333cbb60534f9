// Turns a function into a term by running it on symbols: whatever uses only captures is evaluated
// for real, and helpers are followed.
import { enterCall, giveUp, leaveCall, spend } from '../interpreter/budget.js';
import { UnbuiltRegExp } from '../interpreter/decoder.js';
import { GOES_ON, linkExpression } from '../interpreter/evaluate/expressions.js';
import { type Evaluate, Frame, newFrame, UNSET } from '../interpreter/evaluate/frame.js';
import { Lambda } from '../interpreter/evaluate/functions.js';
import { linkPattern } from '../interpreter/evaluate/patterns.js';
import { getProperty } from '../interpreter/properties.js';
import {
  type CallNode,
  type Expression,
  type FunctionNode,
  type Member,
  nodesIn,
  type Pattern,
  type Statement,
  type TreeNode,
} from '../interpreter/tree.js';
import { isObject, isRecord, mutations } from '../interpreter/values.js';
import { MUTATING_METHODS } from './mutation.js';
import { ARGUMENTS, constant, type Operation, someTerm, type Term, UNKNOWN } from './terms.js';

const NODE_STEPS = 20;
const IMPURE_BUILT_INS = /^(console\.|Object\.assign$|Math\.random$|crypto\.)/;

/** What can be told of a node without running it. */
interface Outline {
  /** Its number of nodes. */
  readonly size: number;
  readonly variables: readonly number[];
  /** The variables that it may assign. */
  readonly assigned: readonly number[];
  readonly hidesCode: boolean;
  evaluate?: Evaluate;
}

const outlines = new WeakMap<TreeNode, Outline>();

function variablesIn(nodes: readonly TreeNode[]): number[] {
  return [...new Set(nodes.flatMap((node) => (node.kind === 'variable' ? node.id : [])))];
}

function paidNodesIn(root: TreeNode): TreeNode[] {
  const nodes = nodesIn(root);
  spend(NODE_STEPS * nodes.length);
  return nodes;
}

/** Each call pays for one pass over the node, such as an evaluation or a look at its variables. */
function outlineOf(root: TreeNode): Outline {
  let outline = outlines.get(root);
  if (outline === undefined) {
    const nodes = paidNodesIn(root);
    const targets = nodes.flatMap((node) =>
      'target' in node && node.kind !== 'declare' ? paidNodesIn(node.target) : [],
    );
    outline = {
      size: nodes.length,
      variables: variablesIn(nodes),
      assigned: variablesIn(targets),
      hidesCode: nodes.some((node) => node.kind === 'unsupported' && node.what === undefined),
    };
    outlines.set(root, outline);
  }
  spend(outline.size);
  return outline;
}

function copyOf(locals: Activation['locals']): Activation['locals'] {
  spend(4 * locals.size);
  return new Map(locals);
}

function canChange(value: unknown): boolean {
  // The state of a regular expression shows only in its own results, which no plan relies on.
  return isObject(value) && !(value instanceof UnbuiltRegExp);
}

function mayHoldHelper(term: Term): boolean {
  if (term.kind !== 'constant' || term.value instanceof Date) return false;
  return Array.isArray(term.value) ? term.value.length > 0 : canChange(term.value);
}

function after(firsts: readonly Term[], value: Term): Term {
  const effective = firsts.filter(({ kind }) => kind !== 'constant' && kind !== 'argument');
  return effective.reduceRight((rest, first) => ({ kind: 'after', first, value: rest }), value);
}

/** One call that is being read. */
interface Activation {
  readonly frame: Frame;
  readonly captures: readonly unknown[];
  /** By id. The frame holds the constant ones too, and has the others unset. */
  readonly locals: Map<number, Term>;
}

class TermReader {
  /** A constant was taken from an object, which must then stay as it is. */
  reliesOnObjects = false;
  /** Code that was not understood can reach a captured object. */
  exposesObjects = false;
  #nextArgument = ARGUMENTS.length;

  call({ node, outer }: Lambda, args: readonly Term[]): Term {
    if (outer.outer !== undefined) giveUp('operation');
    return this.#enter(node, args, { frame: outer, captures: outer.slots, locals: new Map() });
  }

  #enter(node: FunctionNode, args: readonly Term[], outer: Activation): Term {
    const frame = newFrame(node.frameSize, outer.frame);
    const scope = { ...outer, frame, locals: copyOf(outer.locals) };
    for (const slot of node.hoistedSlots) frame.slots[slot] = undefined;
    spend(args.length);
    const firsts = [...args];
    const isBound = (param: Pattern, index: number): boolean =>
      this.#bind(param, args[index] ?? constant(undefined), scope, firsts);
    if (node.rest !== null || !node.params.every(isBound)) {
      this.exposesObjects = true;
      return this.#unknown([node], scope);
    }
    enterCall();
    const { body } = node;
    const value = body.kind === 'block' ? this.#run([body], scope) : this.#read(body, scope);
    leaveCall();
    return after(firsts, value);
  }

  #bind(target: Pattern, value: Term, scope: Activation, firsts: Term[]): boolean {
    spend(NODE_STEPS);
    if (value.kind === 'constant' && target.kind !== 'variable') {
      if (!this.#isConstant(target, scope)) return false;
      this.reliesOnObjects = true;
      linkPattern(target, true)(scope.frame, value.value);
      for (const node of paidNodesIn(target)) {
        if (node.kind === 'variable' && node.depth === 0)
          scope.locals.set(node.id, constant(scope.frame.slots[node.slot]));
      }
      return true;
    }
    switch (target.kind) {
      case 'variable':
        // A `var` may be declared again, and its frame would then keep the earlier value.
        if (scope.locals.has(target.id)) return false;
        scope.locals.set(target.id, value);
        linkPattern(target, true)(scope.frame, value.kind === 'constant' ? value.value : UNSET);
        return true;
      case 'default': {
        const isMissing = this.#operation('infix', '===', [value, constant(undefined)]);
        const operands = [isMissing, this.#read(target.fallback, scope), value];
        const chosen: Term = { kind: 'form', operator: '?:', operands };
        firsts.push(chosen);
        return this.#bind(target.target, chosen, scope, firsts);
      }
      case 'objectPattern':
        return (
          target.rest === null &&
          target.fields.length > 0 &&
          target.fields.every((field) => {
            const key = this.#read(field.key, scope);
            const link: Term = {
              kind: 'link',
              object: value,
              key,
              args: undefined,
              optional: false,
            };
            firsts.push(link);
            return this.#bind(field.target, link, scope, firsts);
          })
        );
      default:
        return false;
    }
  }

  /** What the function returns if it goes on with these statements. */
  #run(statements: readonly Statement[], scope: Activation): Term {
    spend(NODE_STEPS + statements.length);
    const [first, ...rest] = statements;
    switch (first?.kind) {
      case undefined:
        return constant(undefined);
      case 'block':
        return this.#run([...first.statements, ...rest], scope);
      case 'return':
        return this.#read(first.value, scope);
      case 'evaluate':
        return after([this.#read(first.value, scope)], this.#run(rest, scope));
      case 'declare': {
        const firsts = [this.#read(first.value, scope)];
        if (!this.#bind(first.target, firsts[0] as Term, scope, firsts)) break;
        return after(firsts, this.#run(rest, scope));
      }
      case 'if': {
        const branch = (taken: Statement | null) => (): Term => {
          spend(scope.frame.slots.length);
          const frame = new Frame([...scope.frame.slots], scope.frame.outer);
          const own = { ...scope, frame, locals: copyOf(scope.locals) };
          return this.#run(taken ? [taken, ...rest] : rest, own);
        };
        return this.#choose(
          this.#read(first.test, scope),
          branch(first.whenTrue),
          branch(first.whenFalse),
        );
      }
    }
    return this.#unknown(statements, scope);
  }

  #choose(test: Term, whenTrue: () => Term, whenFalse: () => Term): Term {
    if (test.kind === 'constant') return test.value ? whenTrue() : whenFalse();
    return { kind: 'form', operator: '?:', operands: [test, whenTrue(), whenFalse()] };
  }

  #termOf(id: number, { captures, locals }: Activation): Term | undefined {
    return id < captures.length ? constant(captures[id]) : locals.get(id);
  }

  #isConstant(node: TreeNode, scope: Activation): boolean {
    const { variables, assigned } = outlineOf(node);
    const isLocal =
      node.kind === 'objectPattern' || node.kind === 'arrayPattern' || node.kind === 'default';
    if (!isLocal && assigned.length > 0) return false;
    return variables.every((id) => (scope.locals.get(id)?.kind ?? 'constant') === 'constant');
  }

  #mentionsObjects(node: TreeNode, scope: Activation): boolean {
    const isObjectOrItem = (part: Term): boolean =>
      part.kind === 'unknown' ||
      (part.kind === 'constant' && canChange(part.value)) ||
      (part.kind === 'argument' && part.index >= ARGUMENTS.length);
    return outlineOf(node).variables.some((id) => {
      const term = this.#termOf(id, scope);
      return term !== undefined && someTerm(term, isObjectOrItem);
    });
  }

  #unknown(nodes: readonly TreeNode[], scope: Activation): Term {
    for (const node of nodes) {
      const { hidesCode, assigned } = outlineOf(node);
      if (hidesCode || assigned.some((id) => id < scope.captures.length)) giveUp('operation');
      this.exposesObjects ||= this.#mentionsObjects(node, scope);
    }
    return UNKNOWN;
  }

  #fold(node: Expression, scope: Activation): Term | undefined {
    const outline = outlineOf(node);
    outline.evaluate ??= linkExpression(node);
    try {
      const value = outline.evaluate(scope.frame);
      // A symbol is what a `?.` passes up its chain.
      if (typeof value === 'symbol') return undefined;
      this.reliesOnObjects ||= this.#mentionsObjects(node, scope);
      return constant(value, outline.variables.length === 0);
    } catch {
      return undefined;
    }
  }

  #operation(kind: Operation['kind'], operator: string, operands: readonly Term[]): Term {
    return { kind, operator, operands };
  }

  #read(node: Expression, scope: Activation): Term {
    spend(NODE_STEPS);
    if (node.kind === 'literal') return constant(node.value, true);
    if (node.kind === 'function') return this.#callback(node, scope);
    const folded = this.#isConstant(node, scope) ? this.#fold(node, scope) : undefined;
    if (folded !== undefined) return folded;
    const read = (part: Expression): Term => this.#read(part, scope);
    switch (node.kind) {
      case 'variable':
        return scope.locals.get(node.id) ?? UNKNOWN;
      case 'member':
        return this.#link(node, undefined, scope);
      case 'call':
        return this.#call(node, scope);
      case 'chain':
        return this.#operation('form', 'chain', [read(node.operand)]);
      case 'template':
        return this.#operation('form', 'template', node.parts.map(read));
      case 'array':
        return this.#operation('form', '[]', this.#items(node.items, scope));
      case 'new':
        if (node.args.length === 0) break;
        return this.#operation('call', `new ${node.type}`, this.#items(node.args, scope));
      case 'unary':
        return this.#operation('prefix', node.operator, [read(node.operand)]);
      case 'binary':
        return this.#operation('infix', node.operator, [read(node.left), read(node.right)]);
      case 'logical': {
        const left = read(node.left);
        if (left.kind !== 'constant')
          return this.#operation('infix', node.operator, [left, read(node.right)]);
        return GOES_ON[node.operator](left.value) ? read(node.right) : left;
      }
      case 'conditional':
        return this.#choose(
          read(node.test),
          () => read(node.whenTrue),
          () => read(node.whenFalse),
        );
      case 'sequence': {
        const parts = node.parts.map(read);
        return after(parts.slice(0, -1), parts.at(-1) as Term);
      }
      case 'unsupported':
        if (node.what?.startsWith('/')) return this.#operation('call', node.what, []);
        if (node.parts?.[0]?.kind === 'call') return this.#call(node.parts[0], scope);
    }
    return this.#unknown([node], scope);
  }

  #items(nodes: CallNode['args'], scope: Activation): Term[] {
    return nodes.map((node) =>
      node.kind === 'spread' ? this.#unknown([node], scope) : this.#read(node, scope),
    );
  }

  /** Its parameters become arguments of their own. */
  #callback(node: FunctionNode, scope: Activation, helper?: Lambda): Term {
    spend(node.params.length);
    const first = this.#nextArgument;
    const items = node.params.map((): Term => ({ kind: 'argument', index: this.#nextArgument++ }));
    const body = helper ? this.call(helper, items) : this.#enter(node, items, scope);
    this.#nextArgument = first;
    return this.#operation('form', '=>', [body, ...items]);
  }

  #link(node: Member, args: readonly Term[] | undefined, scope: Activation): Term {
    const [object, key] = [this.#read(node.object, scope), this.#read(node.key, scope)];
    const link: Term = { kind: 'link', object, key, args, optional: node.optional };
    if (args === undefined) return link;
    const name = key.kind === 'constant' && typeof key.value === 'string' ? key.value : undefined;
    if (name !== undefined && object.kind === 'constant' && isRecord(object.value)) {
      const helper = Object.hasOwn(object.value, name) && getProperty(object.value, name);
      if (helper instanceof Lambda) return this.call(helper, args);
    }
    // Only a built-in method is known to leave its receiver alone, and only captures hold other ones.
    const mayBeHelper =
      object.kind === 'constant' ? object.value instanceof Lambda : someTerm(object, mayHoldHelper);
    if (name !== undefined && !MUTATING_METHODS.has(name) && !mayBeHelper) return link;
    return after([link], this.#unknown([node], scope));
  }

  #call(node: CallNode, scope: Activation): Term {
    const { callee } = node;
    if (node.optional || node.args.some(({ kind }) => kind === 'spread'))
      return this.#unknown([node], scope);
    const args = this.#items(node.args, scope);
    const asCallbacks = (): Term[] =>
      args.map((arg) =>
        arg.kind === 'constant' && arg.value instanceof Lambda
          ? this.#callback(arg.value.node, scope, arg.value)
          : arg,
      );
    if (callee.kind === 'member') return this.#link(callee, asCallbacks(), scope);
    if (callee.kind === 'builtIn') {
      const isPure = !IMPURE_BUILT_INS.test(callee.path) && args.length > 0;
      if (isPure) return this.#operation('call', callee.path, asCallbacks());
    } else {
      const target = this.#read(callee, scope);
      if (target.kind === 'constant' && target.value instanceof Lambda)
        return this.call(target.value, args);
    }
    return this.#unknown([node], scope);
  }
}

/**
 * The function as a term over two arguments, with `more` after them. Only during a run, and it gives up if the constants in
 * the term might not be the same for each call.
 */
export function readTerm(visit: Lambda, more: readonly Term[] = []): Term {
  const mutationsBefore = mutations.count;
  const reader = new TermReader();
  const term = reader.call(visit, [...ARGUMENTS, ...more]);
  const isStable = !(reader.reliesOnObjects && reader.exposesObjects);
  return isStable && mutations.count === mutationsBefore ? term : giveUp('operation');
}
