// Finds the expressions of a rule and of its helpers that may hold a claim. Values are followed
// through variables, calls, records and arrays, in any order, until nothing new is found.

import {
  type FunctionTree,
  keyName,
  type Linker,
  localVariables,
  parseCode,
  syntaxChildrenOf,
  unpackCaptures,
} from '@sojourn/serializer/internal';
import type * as Syntax from 'estree';
import type { CodeText } from '../model/visitor.js';

/** A value, named by where it is from: the token, the syntax that made it, or a captured object. */
type Origin = object;

const USER: Origin = {};
/** Any part of the user, or anything that a built-in function has made of one. */
const CLAIM: Origin = {};
/** The user's facts. Whatever may be this may be a `CLAIM` too. */
const FACTS: Origin = {};
/** The claim `sub`, which every token has. */
const SUB: Origin = {};
/** The slot of an expression's or a variable's own value, beside those of an object's fields. */
const VALUE = Symbol('value');
const RESULT = Symbol('result');
/** The items of a collection, and the fields whose names are computed. */
const ITEMS = Symbol('items');
type Slot = string | symbol;

const EQUALITIES = ['===', '!==', '==', '!='];

type Equality = Syntax.BinaryExpression & { operator: '===' | '!==' | '==' | '!=' };

export interface ParsedCode extends CodeText {
  readonly tree: FunctionTree;
}

export function isEquality(node: Syntax.Node | undefined): node is Equality {
  return node?.type === 'BinaryExpression' && EQUALITIES.includes(node.operator);
}

export function isNullishLiteral(node: Syntax.Node): boolean {
  if (node.type === 'Identifier') return node.name === 'undefined';
  if (node.type === 'UnaryExpression') return node.operator === 'void';
  return node.type === 'Literal' && node.value === null;
}

export class ClaimFlow {
  readonly codes: readonly ParsedCode[];
  readonly #slots = new Map<Origin, Map<Slot, Set<Origin>>>();
  readonly #parents = new Map<Syntax.Node, Syntax.Node>();
  readonly #variables = new Map<Syntax.Node, readonly Syntax.Node[]>();
  readonly #functions = new Set<Origin>();
  /** Holds the methods of every class by name, and stands for `this`. */
  readonly #instance: Origin = {};
  #hasGrown = true;

  /** `position` is that of the user among the rule's parameters. */
  constructor(codes: readonly CodeText[], captures: Uint8Array | null, position: number) {
    this.codes = codes.map(({ source, names }) => ({ source, names, tree: parseCode(source) }));
    for (const { tree } of this.codes)
      for (const [name, variable] of localVariables(tree)) this.#variables.set(name, variable);
    const rule = this.codes[0] as ParsedCode;
    this.#bindCaptures(rule, unpackCaptures(this.codes, captures, this.#linker));
    const args = Array.from({ length: position + 1 }, (_, at) => (at === position ? [USER] : []));
    while (this.#hasGrown) {
      this.#hasGrown = false;
      if ('params' in rule.tree) this.#enter(rule.tree, args);
      for (const code of this.codes) this.#visit(code.tree, code.tree, code);
    }
  }

  /** Each node, with its parent, that may be the user or the facts, or a pattern that takes them apart. */
  usesOf(whole: 'user' | 'facts'): [node: Syntax.Node, parent: Syntax.Node][] {
    const origin = whole === 'user' ? USER : FACTS;
    return [...this.#parents].filter(([node]) => this.#valueOf(node).includes(origin));
  }

  isInPattern(node: Syntax.Node): boolean {
    return this.#parents.get(node)?.type === 'ObjectPattern';
  }

  /** Whether it may be a claim that a token lacks. */
  mayBeMissing(node: Syntax.Node): boolean {
    return this.#valueOf(node).includes(CLAIM);
  }

  /** Whether it may be a collection that the code made, with a claim among its items. */
  mayHoldClaim(node: Syntax.Node): boolean {
    return this.#valueOf(node).some((origin) => this.#get(origin, ITEMS).includes(CLAIM));
  }

  /** The functions of the rule's own code that the call may reach. */
  calleesOf({ callee }: Syntax.CallExpression): Syntax.Function[] {
    return this.#functionsIn(this.#valueOf(callee));
  }

  /**
   * Whether the callee does nothing with this argument but compare it, as `(a, b) => a === b` does.
   * Claims are not followed into such a parameter, so other calls of the helper keep their meaning.
   */
  onlyCompares(call: Syntax.CallExpression, position: number): boolean {
    if (call.arguments.slice(0, position + 1).some(({ type }) => type === 'SpreadElement'))
      return false;
    const callees = this.calleesOf(call);
    const isCompared = (use: Syntax.Node): boolean => {
      const parent = this.#parents.get(use);
      return isEquality(parent) && ![parent.left, parent.right].some(isNullishLiteral);
    };
    const compares = ({ params: { [position]: param } }: Syntax.Function): boolean =>
      !!param && !!this.#variables.get(param)?.every((use) => use === param || isCompared(use));
    return callees.length > 0 && callees.every(compares);
  }

  readonly #linker: Linker<ParsedCode> = {
    closure: ({ codes, captures }) => {
      const code = codes[0] as ParsedCode;
      this.#bindCaptures(code, unpackCaptures(codes, captures, this.#linker));
      return code.tree;
    },
    helper: (code) => {
      const value = this.#add({}, VALUE, [code.tree]);
      return { value, bind: (captures) => this.#bindCaptures(code, captures) };
    },
    builtIn: () => ({}),
    library: () => ({}),
    adopt: () => {},
    partial: () => {},
    converted: (json) => json,
  };

  #bindCaptures(code: ParsedCode, captures: readonly unknown[]): void {
    for (const [at, name] of code.names.entries())
      this.#add(code, name, this.#captured(captures[at]));
  }

  /** Notes the helpers that a captured value is or holds. */
  #captured(value: unknown): Origin[] {
    if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return [];
    if (this.codes.some(({ tree }) => tree === value)) return [value];
    if (this.#slots.has(value)) return [value, ...this.#get(value, VALUE)];
    this.#add(value, ITEMS, []);
    if (Array.isArray(value) || value instanceof Map || value instanceof Set)
      for (const item of value.values()) this.#add(value, ITEMS, this.#captured(item));
    else
      for (const [name, item] of Object.entries(value))
        this.#add(value, name, this.#captured(item));
    return [value];
  }

  #add(holder: Origin, slot: Slot, origins: readonly Origin[]): Origin {
    const slots = this.#slots.get(holder) ?? new Map<Slot, Set<Origin>>();
    const known = slots.get(slot) ?? new Set();
    this.#slots.set(holder, slots.set(slot, known));
    for (const origin of origins) if (known.size < known.add(origin).size) this.#hasGrown = true;
    return holder;
  }

  #get(holder: Origin, slot: Slot): Origin[] {
    return [...(this.#slots.get(holder)?.get(slot) ?? [])];
  }

  #valueOf(node: Syntax.Node | null | undefined): Origin[] {
    return node ? this.#get(node, VALUE) : [];
  }

  #functionsIn(origins: readonly Origin[]): Syntax.Function[] {
    return origins.filter((origin) => this.#functions.has(origin)) as Syntax.Function[];
  }

  /** With no `name`, any field or item. */
  #read(holders: readonly Origin[], name?: string): Origin[] {
    return holders.flatMap((holder) => {
      if (holder === USER && name === 'sub') return [SUB];
      if (holder === USER && name === 'facts') return [FACTS, CLAIM];
      if ([USER, FACTS, SUB, CLAIM].includes(holder)) return [CLAIM];
      const fields = [...(this.#slots.get(holder)?.keys() ?? [])].filter(
        (slot) => typeof slot === 'string' && slot === (name ?? slot),
      );
      return [ITEMS, ...fields].flatMap((slot) => this.#get(holder, slot));
    });
  }

  #assign(target: Syntax.Node | null | undefined, origins: readonly Origin[]): void {
    switch (target?.type) {
      case 'Identifier':
        this.#add(this.#variables.get(target) ?? target, VALUE, origins);
        break;
      case 'MemberExpression':
        for (const holder of this.#valueOf(target.object))
          this.#add(holder, keyName(target.property, target.computed) ?? ITEMS, origins);
        break;
      case 'AssignmentPattern':
        this.#assign(target.left, [...origins, ...this.#valueOf(target.right)]);
        break;
      case 'RestElement':
        this.#add(target, VALUE, origins);
        this.#assign(target.argument, [this.#add(target, ITEMS, origins)]);
        break;
      case 'ArrayPattern':
        this.#add(target, VALUE, origins);
        for (const item of target.elements) this.#assign(item, this.#read(origins));
        break;
      case 'ObjectPattern':
        this.#add(target, VALUE, origins);
        for (const part of target.properties) {
          if (part.type === 'RestElement') this.#assign(part, this.#read(origins));
          else this.#assign(part.value, this.#read(origins, keyName(part.key, part.computed)));
        }
        break;
      case 'VariableDeclaration':
        this.#assign(target.declarations[0]?.id, origins);
    }
  }

  /** Gives what the function may return. */
  #enter(callee: Syntax.Function, args: readonly (readonly Origin[])[]): Origin[] {
    for (const [at, param] of callee.params.entries())
      this.#assign(param, param.type === 'RestElement' ? args.slice(at).flat() : (args[at] ?? []));
    return this.#get(callee, RESULT);
  }

  #visit(node: Syntax.Node, within: Syntax.Node, code: ParsedCode): void {
    for (const child of syntaxChildrenOf(node)) {
      this.#parents.set(child, node);
      this.#visit(child, 'params' in node ? node : within, code);
    }
    this.#add(node, VALUE, this.#evaluate(node, within, code) ?? []);
  }

  #evaluate(node: Syntax.Node, within: Syntax.Node, code: ParsedCode): Origin[] | undefined {
    const of = (...parts: (Syntax.Node | null | undefined)[]): Origin[] =>
      parts.flatMap((part) => this.#valueOf(part));
    switch (node.type) {
      case 'Identifier': {
        const variable = this.#variables.get(node);
        return variable ? this.#get(variable, VALUE) : this.#get(code, node.name);
      }
      case 'ThisExpression':
        return [this.#instance];
      case 'MemberExpression': {
        const name = keyName(node.property, node.computed);
        const methods = name && this.#functionsIn(this.#get(this.#instance, name));
        return [...this.#read(of(node.object), name), ...(methods || [])];
      }
      case 'ChainExpression':
        return of(node.expression);
      case 'LogicalExpression':
        return of(node.left, node.right);
      case 'ConditionalExpression':
        return of(node.consequent, node.alternate);
      case 'SequenceExpression':
        return of(node.expressions.at(-1));
      case 'SpreadElement':
        return this.#read(of(node.argument));
      case 'ArrayExpression':
        return [this.#add(node, ITEMS, of(...node.elements))];
      case 'ObjectExpression':
        for (const part of node.properties) {
          if (part.type === 'SpreadElement') this.#add(node, ITEMS, of(part));
          else this.#add(node, keyName(part.key, part.computed) ?? ITEMS, of(part.value));
        }
        return [node];
      case 'ArrowFunctionExpression':
      case 'FunctionExpression':
      case 'FunctionDeclaration':
        this.#hasGrown ||= !this.#functions.has(node);
        this.#functions.add(node);
        if ('id' in node) this.#assign(node.id, [node]);
        return [this.#add(node, RESULT, of(node.body))];
      case 'CallExpression':
      case 'NewExpression':
        return this.#call(node);
      case 'AssignmentExpression':
        this.#assign(node.left, of(node.right));
        return of(node.left, node.right);
      case 'MethodDefinition':
      case 'PropertyDefinition':
        this.#add(this.#instance, keyName(node.key, node.computed) ?? ITEMS, of(node.value));
        break;
      case 'ReturnStatement':
        this.#add(within, RESULT, of(node.argument));
        break;
      case 'VariableDeclarator':
        this.#assign(node.id, of(node.init));
        break;
      case 'ForOfStatement':
        this.#assign(node.left, this.#read(of(node.right)));
    }
    return undefined;
  }

  #call(node: Syntax.CallExpression): Origin[] {
    const args = node.arguments.map((arg, at) =>
      this.onlyCompares(node, at) ? [] : this.#valueOf(arg),
    );
    const callees = this.calleesOf(node);
    // From a spread on, any argument may reach any parameter.
    const spreadAt = node.arguments.findIndex(({ type }) => type === 'SpreadElement');
    const givenTo = ({ params }: Syntax.Function): Origin[][] =>
      spreadAt === -1
        ? args
        : [...args.slice(0, spreadAt), ...params.map(() => args.slice(spreadAt).flat())];
    if (callees.length > 0)
      return callees.flatMap((callee) => this.#enter(callee, givenTo(callee)));
    if (node.type === 'NewExpression')
      for (const init of this.#functionsIn(this.#get(this.#instance, 'constructor')))
        this.#enter(init, givenTo(init));

    // The callee is a built-in or a library's. It may give its receiver's items to a callback, and
    // return one of them, a collection of them, or something that it found by its arguments.
    const { callee } = node;
    const isMethod = callee.type === 'MemberExpression';
    const name = isMethod ? keyName(callee.property, callee.computed) : undefined;
    const receivers = isMethod ? this.#valueOf(callee.object) : [];
    const values = args.flat().filter((origin) => !this.#functions.has(origin));
    if (/^(push|unshift|add|set)$/.test(name ?? ''))
      for (const receiver of receivers) this.#add(receiver, ITEMS, values);
    const sources =
      isMethod && !this.#isOutside(callee.object) ? receivers : [...receivers, ...values];
    const items = this.#read(sources);
    const given = name?.startsWith('reduce') ? [[], items] : [items];
    const results = this.#functionsIn(args.flat()).flatMap((each) => this.#enter(each, given));
    return [
      ...items,
      this.#add(
        node,
        ITEMS,
        sources.includes(CLAIM) || sources.includes(SUB) ? [] : [...items, ...results],
      ),
    ];
  }

  #isOutside(node: Syntax.Node): boolean {
    return node.type === 'Identifier' && !this.#variables.has(node);
  }
}
