import type { ClassExpression, Node } from 'estree';
import { isBuiltIn } from '../built-ins.js';
import { SojournError } from '../errors.js';
import type { Code } from '../values/format.js';
import { NATIVE_CODE } from '../values/kinds.js';
import { checkHasSource, outerThis } from './advice.js';
import { clean } from './clean.js';
import { admitCode } from './code.js';
import { type Declared, type Match, matchCaptures } from './match.js';
import { isVariableName, parseCode, parseFunction, unsupported } from './parse.js';
import { print, sameTree } from './print.js';
import { checkRules } from './rules.js';
import { analyzeScope } from './scope.js';
import { type FunctionTree, identifier, pathOf, rewrite, walk, withoutZero } from './tree.js';
import type { Use } from './uses.js';

/** Where the value of one of a code's names comes from. */
export interface Slot {
  /** The declared capture. Null is the parent of a class, which is read from the class itself. */
  readonly key: string | null;
  /** A class needs it in order to be defined. */
  readonly isEarly: boolean;
  readonly isMethodCall: boolean;
  /** It is called as in `(0, lib.f)(x)`, which is how build tools call an import. */
  readonly isImport: boolean;
  /** How the function spells it: a variable, and perhaps fields of that. */
  readonly path: readonly string[];
  /** A thunk has the same spelling. */
  readonly isByExpression: boolean;
  readonly uses: readonly Use[];
}

export interface Translation {
  readonly code: Code;
  /** One for each of `code.names`. */
  readonly slots: readonly Slot[];
  /** The undeclared variables that were taken for built-ins, and for the helper of a build tool. */
  readonly builtIns: readonly string[];
  readonly toolHelpers: readonly string[];
  readonly isClass: boolean;
  readonly usesOwnThis: boolean;
  readonly usesOwnName: boolean;
}

/**
 * A captured class travels as it is now: the values of its static fields go beside it, and their
 * initializers, which have run already, do not run again.
 */
function dropStatics(tree: ClassExpression): void {
  tree.body.body = tree.body.body.filter((item) => {
    if (item.type !== 'PropertyDefinition' || !item.static) return item.type !== 'StaticBlock';
    if (item.key.type !== 'PrivateIdentifier' && !item.computed) return false;
    throw unsupported(
      'The class has a static field that is #private or has a computed name, so its value ' +
        'cannot be read from outside. Give the field a plain name.',
    );
  });
}

function earlyNodes(tree: FunctionTree): Set<Node> {
  const nodes = new Set<Node>();
  for (const item of tree.type === 'ClassExpression' ? tree.body.body : []) {
    if (item.type !== 'StaticBlock' && item.computed) walk(item.key, (node) => nodes.add(node));
  }
  return nodes;
}

function freeName(wanted: string, isTaken: (name: string) => boolean): string {
  // With a suffix, even a reserved word is a name.
  const base = isVariableName(`${wanted}$`) ? wanted : 'captured';
  for (let count = 0; ; count++) {
    const name = count === 0 ? base : `${base}$${count}`;
    if (isVariableName(name) && !isBuiltIn(name) && !isTaken(name)) return name;
  }
}

/** Writes each capture as a variable named after its key, however the build tool spelled it. */
function nameCaptures(
  tree: FunctionTree,
  matches: Match[],
  builtIns: readonly string[],
): Map<string, Slot> {
  const early = earlyNodes(tree);
  const byKey = new Map<string, Match[]>();
  for (const match of matches) byKey.get(match.key)?.push(match) ?? byKey.set(match.key, [match]);

  const slots = new Map<string, Slot>();
  const variables = new Map<Node, Node>();
  for (const key of [...byKey.keys()].sort()) {
    const uses = byKey.get(key) as Match[];
    const name = freeName(
      key,
      (name) =>
        slots.has(name) ||
        builtIns.includes(name) ||
        uses.some(({ outside }) => outside.isShadowed(name)),
    );
    const { path, isByExpression } = uses[0] as Match;
    slots.set(name, {
      key,
      path,
      isByExpression,
      isImport: path.length > 1 && uses.some((match) => match.uses[0]?.kind === 'import'),
      uses: uses.flatMap((match) => match.uses),
      isEarly: uses.some(({ node }) => early.has(node)),
      isMethodCall: uses.some((use) => use.isMethodCall),
    });
    for (const { node } of uses) variables.set(node, identifier(name));
  }
  const written = new Set(variables.values());
  rewrite(
    tree,
    (node) =>
      variables.get(node) ?? (written.has(withoutZero(node)) ? withoutZero(node) : undefined),
  );
  return slots;
}

function refuseNative(name: string): SojournError {
  return unsupported(
    name.startsWith('bound ')
      ? 'A bound function hides its source and what it was bound to. Write an arrow function ' +
          'that calls the original, and declare what it uses as captures.'
      : `The function ${name ? `\`${name}\` ` : ''}is native or a proxy, and is no standard ` +
          'built-in, so it has no source to send. Call it first, and capture the result.',
  );
}

/** Prints a tree, and makes sure that the text is the same program: printers have faults. */
function toCode(tree: FunctionTree, names: string[]): Code {
  const source = print(tree);
  try {
    if (sameTree(tree, parseCode(source))) return admitCode({ source, names });
  } catch (error) {
    if (!(error instanceof SojournError) || error.code !== 'INVALID_DESCRIPTOR') throw error;
    if (/private field/i.test(error.message)) {
      throw unsupported(
        'The function uses a #private member of a class around it, which cannot travel. Copy ' +
          'the value to a variable, and declare that as a capture.',
      );
    }
  }
  throw unsupported(
    'The function cannot be printed without changing its meaning, which is a fault in Sojourn. ' +
      `Write it in another way. It came out as: ${source}`,
  );
}

/** Turns the text of a live function into portable code. `isHelper` if it is itself captured. */
export function translate(
  text: string,
  name: string,
  declared: Declared,
  isHelper: boolean,
): Translation {
  if (NATIVE_CODE.test(text)) throw refuseNative(name);
  checkHasSource(text);
  const { tree, isMethod } = parseFunction(text);
  const { outside, usesOwnThis, usesOwnName } = analyzeScope(tree);
  const isClass = tree.type === 'ClassExpression';
  if (isClass && !isHelper) {
    throw unsupported('A class cannot be called. Capture it in a function that constructs it.');
  }
  const parent = isClass ? tree.superClass : undefined;
  if (isClass) dropStatics(tree);
  if (isClass && parent && parent.type !== 'Literal') tree.superClass = null;

  checkRules(tree, outside);
  if (isMethod && usesOwnThis && !isHelper) throw outerThis(undefined);
  const paths = [...(declared.thunk?.keyByPath.keys() ?? [])];
  const toolHelpers = clean(
    tree,
    text,
    outside,
    (name) => paths.includes(name) || (declared.isByName && declared.has(name)),
  );
  const { matches, builtIns } = matchCaptures(tree, text, outside, declared, isHelper);
  const slots = nameCaptures(tree, matches, builtIns);

  if (isClass && parent && tree.superClass === null) {
    const wanted = pathOf(parent)?.names.at(-1) ?? 'Parent';
    const variable = freeName(wanted, (name) => slots.has(name) || name === tree.id?.name);
    slots.set(variable, {
      key: null,
      isEarly: true,
      isMethodCall: false,
      isImport: false,
      path: [],
      isByExpression: false,
      uses: [],
    });
    tree.superClass = identifier(variable);
  }
  const code = toCode(tree, [...slots.keys()].sort());
  const inOrder = code.names.map((name) => slots.get(name) as Slot);
  return { code, slots: inOrder, builtIns, toolHelpers, isClass, usesOwnThis, usesOwnName };
}
