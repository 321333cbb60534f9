// Proves that a term cannot throw. A plan may skip an entry only if a scan would not fail on it.
import { membersOf } from '../../analysis/comparisons.js';
import type { Test } from '../../analysis/conditions.js';
import {
  coreOf,
  isOperation,
  joined,
  type Link,
  someTerm,
  subtermsOf,
  type Term,
  textOf,
} from '../../analysis/terms.js';
import { spend } from '../../interpreter/budget.js';
import { isObject } from '../../interpreter/values.js';

const NEVER_THROW = ['===', '!==', '!', 'typeof', 'void', '&&', '||', '??', '?:', '[]', 'chain'];
const CHECKS = /^(Boolean|Array\.isArray|Object\.is|Number\.is\w+)$/;
const CONVERTING = ['<', '<=', '>', '>=', '==', '!='];
const KEY_METHODS: readonly unknown[] = ['startsWith', 'endsWith', 'includes'];
/** They lead to a function or a prototype, some of whose properties throw when they are read. */
const TREACHEROUS: readonly unknown[] = [
  'constructor',
  '__proto__',
  'prototype',
  'caller',
  'arguments',
];

/** The steps of a path, first to last, and what they start from. */
function pathOf(term: Term): { root: Term; links: Link[] } {
  const links: Link[] = [];
  let root = coreOf(term);
  while (root.kind === 'link') {
    links.push(root);
    const { object, optional } = root;
    // In `(a?.b).c` the chain ends early, so the last step is no part of it.
    const endsChain = object.kind !== 'link' && !optional && joined(textOf(object)).includes('?.');
    root = coreOf(object);
    if (endsChain) break;
  }
  return { root, links: links.reverse() };
}

/** The same with and without `?.`: two such terms agree wherever one of them gives a value. */
export function looseTextOf(term: Term): string {
  if (term.looseText !== undefined) return term.looseText;
  const { root, links } = pathOf(term);
  let text = `(${textOf(root)})`;
  for (const { key, args } of links)
    text += `[${textOf(key)}]${args ? `(${args.map((arg) => joined(textOf(arg)))})` : ''}`;
  term.looseText = joined(text);
  return text;
}

export function isKey(term: Term): boolean {
  return term.kind === 'argument' && term.index === 1;
}

function isNullish(term: Term | undefined): boolean {
  return term?.kind === 'constant' && (term.value === null || term.value === undefined);
}

/** What holds for every entry that an index does not list as irregular. */
export class Guarantees {
  /** Terms that its function evaluated with no error, by their loose texts. */
  readonly evaluated = new Map<string, Term>();
  /** Terms that are neither `null` nor `undefined`. */
  readonly present = new Set<string>();

  constructor(keyOf: Term) {
    this.#add(keyOf);
  }

  #add(term: Term): void {
    if (term.kind === 'constant' || term.kind === 'argument' || isOperation(term, '=>')) return;
    this.evaluated.set(looseTextOf(term), term);
    let certain = subtermsOf(term);
    if (term.kind === 'link') {
      const maySkip = pathOf(term).links.some(({ optional }) => optional);
      if (maySkip) certain = [term.object];
      else this.present.add(looseTextOf(term.object));
    } else if (isOperation(term, '&&', '||', '??', '?:')) certain = certain.slice(0, 1);
    for (const part of certain) this.#add(part);
  }
}

/** What is known at one point of a branch. Only during a run. */
export class Safety {
  /** Undefined if nothing is known of the values, not even that they are not `null`. */
  readonly #guarantees: Guarantees | undefined;
  readonly #present = new Set<string>();

  constructor(guarantees: Guarantees | undefined) {
    this.#guarantees = guarantees;
  }

  /** Takes in what a test's passing shows. */
  pass({ term, holds }: Test): void {
    if (holds === undefined) return;
    const core = coreOf(term);
    const [left, right] = core.kind === 'infix' ? core.operands : [];
    const [subject, other] = left?.kind === 'constant' ? [right, left] : [left, right];
    if (holds && core.kind === 'link') this.#notePresent(core);
    if (holds && isOperation(core, 'Array.isArray')) this.#notePresent(core.operands[0] as Term);
    if (subject === undefined || other?.kind !== 'constant') return;
    if (isOperation(core, holds ? '!=' : '==') && isNullish(other)) this.#notePresent(subject);
    if (!isOperation(core, ...(holds ? ['===', '=='] : ['!==', '!='])) || isNullish(other)) return;
    const isTyped =
      isOperation(subject, 'typeof') && other.value !== 'object' && other.value !== 'undefined';
    this.#notePresent(isTyped ? (subject.operands[0] as Term) : subject);
  }

  isPresent(term: Term): boolean {
    const core = coreOf(term);
    if (core.kind === 'argument')
      return isKey(core) || (core.index === 0 && this.#guarantees !== undefined);
    if (core.kind === 'constant') return !isNullish(core);
    if (isOperation(core, '??', '||')) return this.isPresent(core.operands[1] as Term);
    const text = looseTextOf(core);
    return this.#present.has(text) || (this.#guarantees?.present.has(text) ?? false);
  }

  /** Whether all that the term evaluates beside its value is safe. */
  hasSafePreludes(term: Term): boolean {
    if (term.kind === 'after') return this.isSafe(term.first) && this.hasSafePreludes(term.value);
    return isOperation(term, '=>') || subtermsOf(term).every((part) => this.hasSafePreludes(part));
  }

  isSafe(term: Term): boolean {
    spend(10);
    if (term.kind === 'constant' || term.kind === 'argument') return true;
    if (term.kind === 'unknown') return false;
    if (term.kind === 'after') return this.isSafe(term.first) && this.isSafe(term.value);
    if ((term.kind === 'form' && term.operator === '=>') || this.#isGuaranteed(term)) return true;
    if (!subtermsOf(term).every((part) => this.isSafe(part))) return false;
    if (term.kind === 'link') return this.#isSafeStep(term);
    if (term.kind === 'call') return CHECKS.test(term.operator);
    if (NEVER_THROW.includes(term.operator)) return true;
    if (term.operator.endsWith('==') || term.operator === '!=') {
      if (term.operands.some(isNullish)) return true;
    }
    return (
      CONVERTING.includes(term.operator) && term.operands.every((part) => this.#converts(part))
    );
  }

  #notePresent(term: Term): void {
    this.#present.add(looseTextOf(term));
    for (const { object } of pathOf(term).links) this.#present.add(looseTextOf(object));
  }

  #isGuaranteed(term: Term): boolean {
    const evaluated = this.#guarantees?.evaluated.get(looseTextOf(term));
    if (evaluated === undefined || !this.hasSafePreludes(term)) return false;
    const skipping = pathOf(evaluated).links;
    return pathOf(term).links.every(
      ({ optional, object }, at) => optional || !skipping[at]?.optional || this.isPresent(object),
    );
  }

  #isSafeStep({ object, key, args, optional }: Link): boolean {
    if (key.kind !== 'constant' || isObject(key.value) || TREACHEROUS.includes(key.value))
      return false;
    if (args === undefined) return optional || this.isPresent(object);
    if (args.length !== 1) return false;
    if (object.kind === 'constant') return membersOf(object.value, key.value) !== undefined;
    const [search] = args;
    return (
      isKey(object) &&
      KEY_METHODS.includes(key.value) &&
      search?.kind === 'constant' &&
      typeof search.value === 'string'
    );
  }

  /** Whether turning it into a primitive is safe. A regular value has no `toString` or `valueOf` of its own. */
  #converts(term: Term): boolean {
    const isForeign = (part: Term): boolean =>
      (part.kind === 'constant' && isObject(part.value) && !(part.value instanceof Date)) ||
      (part.kind === 'call' && /^(JSON|Object)\./.test(part.operator)) ||
      (part.kind === 'argument' && !isKey(part) && this.#guarantees === undefined);
    return !someTerm(term, isForeign);
  }
}
