import type { Options } from 'acorn';
import type { Expression, Node, Program } from 'estree';
import { SojournError } from '../errors.js';
import { parseWithinBounds } from './bounds.js';
import type { FunctionTree } from './tree.js';

// The newest edition whose syntax Node 20 runs. Parsing as a module makes it strict.
const OPTIONS: Options = {
  ecmaVersion: 2024,
  sourceType: 'module',
  ranges: true,
  // These get better messages later, or are replaced by captures.
  allowSuperOutsideMethod: true,
  checkPrivateFields: false,
};

export function unsupported(message: string): SojournError {
  return new SojournError('UNSUPPORTED_FUNCTION', message);
}

/** The expression that is all of `text`, or why there is none. */
function parseExpression(text: string, options: Options): Expression | string {
  let program: Program;
  try {
    program = parseWithinBounds(`(${text}\n)`, options);
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    return error.message;
  }
  const [statement, ...others] = program.body;
  const alone = statement?.type === 'ExpressionStatement' && others.length === 0;
  return alone ? statement.expression : 'it is more than one expression';
}

function isFunction(node: Node): node is FunctionTree {
  return /^(ArrowFunction|Function|Class)Expression$/.test(node.type);
}

/** Parses what `toString` gives. A method becomes an anonymous function. */
export function parseFunction(text: string): { tree: FunctionTree; isMethod: boolean } {
  const direct = parseExpression(text, OPTIONS);
  if (typeof direct !== 'string' && isFunction(direct)) return { tree: direct, isMethod: false };

  const holder = parseExpression(`class { static ${text} }`, OPTIONS);
  if (typeof holder !== 'string' && holder.type === 'ClassExpression') {
    const [method] = holder.body.body;
    if (method?.type === 'MethodDefinition') return { tree: method.value, isMethod: true };
  }
  throw unsupported(
    `The function is not strict-mode JavaScript of ES2024 or earlier: ${direct}. ` +
      'Visitors always run in strict mode.',
  );
}

/** Parses text that must be one function or class, as it will be run. */
export function parseCode(source: string): FunctionTree {
  const options = { ...OPTIONS, allowSuperOutsideMethod: false, checkPrivateFields: true };
  const tree = parseExpression(source, options);
  if (typeof tree !== 'string' && isFunction(tree)) return tree;
  const reason = typeof tree === 'string' ? ` (${tree})` : '';
  throw new SojournError('INVALID_DESCRIPTOR', `The source is not exactly one function${reason}.`);
}

const RESERVED = new Set(
  `arguments await break case catch class const continue debugger default delete do else enum eval
  export extends false finally for function if implements import in instanceof interface let new
  null package private protected public return static super switch this throw true try typeof var
  void while with yield`.split(/\s+/),
);

/** ASCII only: which other letters count depends on the version of Unicode. */
export function isPlainName(name: string): boolean {
  return /^[a-z_$][\w$]*$/i.test(name);
}

export function isVariableName(name: string): boolean {
  return /^[\p{ID_Start}_$][\p{ID_Continue}$]*$/u.test(name) && !RESERVED.has(name);
}
