import { type Options, Parser } from 'acorn';
import type { Node, Program } from 'estree';
import { SojournError } from '../errors.js';
import { childrenOf } from './tree.js';

// A server parses what any client sends. Parsing and scope analysis recurse, and some of their
// steps are quadratic: without these bounds 256 KiB of source can take minutes. They are counts,
// not times, so that every machine refuses the same code.

const MAX_DEPTH = 400;
/** Steps of searching scopes, which is about 1,400 variables in one of them. */
const MAX_SEARCHING = 1_000_000;
/** Each use of a `var` looks at every declaration of it. */
const REDECLARING = 4000;
/** Each `\p{...}` makes the engine build a set of characters as soon as it is parsed. */
const MAX_UNICODE_PROPERTIES = 64;
/** What acorn returns for a property of strings, such as `RGI_Emoji`, which costs far more. */
const OF_STRINGS = 2;

function tooComplex(fault: string): SojournError {
  return new SojournError('UNSUPPORTED_FUNCTION', `The function ${fault}. Split it up.`);
}

const tooDeep = (): SojournError => tooComplex(`nests more than ${MAX_DEPTH} levels deep`);
const tooManyVariables = (): SojournError => tooComplex('has too many variables for its depth');

/** The part of acorn's interface for plugins that is used here. Its types leave it out. */
interface Extensible {
  readonly scopeStack: unknown[];
  parse(): unknown;
  enterScope(flags: number): void;
  currentScope(): { lexical: string[] };
  currentVarScope(): { var: string[]; lexical: string[] };
  declareName(name: string, binding: number, position: number): void;
  regexp_eatUnicodePropertyValueExpression(state: unknown): number;
}

const Base = Parser as unknown as new (options: Options, input: string) => Extensible;

class BoundedParser extends Base {
  #searching = 0;
  #properties = 0;

  override enterScope(flags: number): void {
    if (this.scopeStack.length > MAX_DEPTH) throw tooDeep();
    super.enterScope(flags);
  }

  override declareName(name: string, binding: number, position: number): void {
    const { var: variables, lexical } = this.currentVarScope();
    const nearby = Math.max(lexical.length, this.currentScope().lexical.length);
    this.#searching += this.scopeStack.length + variables.length + nearby;
    if (variables.includes(name)) this.#searching += REDECLARING;
    if (this.#searching > MAX_SEARCHING) throw tooManyVariables();
    super.declareName(name, binding, position);
  }

  override regexp_eatUnicodePropertyValueExpression(state: unknown): number {
    const kind = super.regexp_eatUnicodePropertyValueExpression(state);
    this.#properties += kind === OF_STRINGS ? 8 : 1;
    if (this.#properties > MAX_UNICODE_PROPERTIES) {
      throw tooComplex('has too many Unicode properties in its regular expressions');
    }
    return kind;
  }
}

function checkTree(tree: Node): void {
  let searching = 0;
  let level = [tree];
  for (let depth = 0; level.length > 0; depth++) {
    if (depth > MAX_DEPTH) throw tooDeep();
    const next: Node[] = [];
    for (const node of level) {
      if (node.type === 'Identifier') searching += depth;
      for (const child of childrenOf(node)) next.push(child);
    }
    if (searching > MAX_SEARCHING) throw tooManyVariables();
    level = next;
  }
}

/** Throws acorn's `SyntaxError` for text that is not JavaScript. */
export function parseWithinBounds(text: string, options: Options): Program {
  let program: Program;
  try {
    program = new BoundedParser(options, text).parse() as Program;
  } catch (error) {
    const overflow = error instanceof RangeError || /stack space/.test((error as Error).message);
    throw overflow ? tooDeep() : error;
  }
  checkTree(program);
  return program;
}
