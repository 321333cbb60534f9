import type { Node } from 'estree';
import { CRYPTO, isBuiltIn } from '../built-ins.js';
import { ambiguous, assignment, isModuleObject, loweringError, missingCaptures } from './advice.js';
import { isShortName } from './minified.js';
import type { Outside } from './scope.js';
import type { Thunk } from './thunk.js';
import { pathOf, walk } from './tree.js';
import { isCalled, type Use, usesAt } from './uses.js';

/** What the caller declared. */
export interface Declared {
  readonly thunk: Thunk | undefined;
  /** Whether a key stands for the variable of its name. Only a lone thunk's does not. */
  readonly isByName: boolean;
  has(key: string): boolean;
  keys(): string[];
}

/** An expression that stands for a capture. */
export interface Match {
  readonly node: Node;
  readonly outside: Outside;
  readonly key: string;
  /** It is `a.b` in `a.b()`, so putting a variable in its place takes away the `this`. */
  readonly isMethodCall: boolean;
  readonly path: readonly string[];
  readonly isByExpression: boolean;
  readonly uses: readonly Use[];
}

const CONSTANTS = new Set(['undefined', 'NaN', 'Infinity']);

/** How many names of `path` stand for a capture, and its key. */
type Found = [length: number, key: string];

function byExpression(path: string[], { keyByPath }: Thunk): Found | undefined {
  // The shortest wins: if `config` travels, `config.max` must be read from that copy.
  for (let length = 1; length <= path.length; length++) {
    const key = keyByPath.get(path.slice(0, length).join('.'));
    if (key !== undefined) return [length, key];
  }
  return undefined;
}

function byName([root, field]: string[], has: (key: string) => boolean): Found | undefined {
  if (root === undefined || root === 'this') return undefined;
  if (has(root)) return [1, root];
  return field !== undefined && isModuleObject(root) && has(field) ? [2, field] : undefined;
}

/**
 * A captured function may come from another module, which spells a variable in its own way. The
 * key is taken for the name unless the thunk shows that it stands for some other variable.
 */
function namesSameVariable(key: string, { pathByKey }: Thunk): boolean {
  const path = pathByKey.get(key);
  if (path === key || path?.endsWith(`.${key}`)) return true;
  return pathByKey.has(key) && !isShortName(key) && isShortName(path ?? '');
}

function find(path: string[], declared: Declared, isHelper: boolean): Found | undefined {
  const { thunk } = declared;
  if (CONSTANTS.has(path[0] as string)) return undefined;
  if (thunk === undefined) return byName(path, declared.has);
  const found = byExpression(path, thunk);
  if (declared.isByName) {
    // A minifier may have given the name of a short key to another variable.
    if (found !== undefined && isShortName(path[0] as string)) return found;
    return byName(path, declared.has) ?? found;
  }
  if (found !== undefined || !isHelper) return found;
  return byName(path, (key) => namesSameVariable(key, thunk));
}

function isWritten(node: Node, parents: ReadonlyMap<Node, Node | undefined>): boolean {
  const parent = parents.get(node);
  switch (parent?.type) {
    case 'AssignmentExpression':
    case 'AssignmentPattern':
    case 'ForInStatement':
    case 'ForOfStatement':
      return parent.left === node;
    case 'UnaryExpression':
      return parent.operator === 'delete';
    case 'Property':
      return parent.value === node && parents.get(parent)?.type === 'ObjectPattern';
    default:
      return /^(UpdateExpression|ArrayPattern|RestElement)$/.test(parent?.type ?? '');
  }
}

/** Finds the capture for each use of something outside `tree`, or says why there is none. */
export function matchCaptures(
  tree: Node,
  text: string,
  outsides: ReadonlyMap<Node, Outside>,
  declared: Declared,
  isHelper: boolean,
): { matches: Match[]; builtIns: string[] } {
  const parents = new Map<Node, Node | undefined>();
  walk(tree, (node, parent) => parents.set(node, parent));
  const matches: Match[] = [];
  const missing: string[][] = [];
  const builtIns = new Set<string>();
  let written: string | undefined;
  const spellings = new Map<string, string>();

  for (const root of parents.keys()) {
    const outside = outsides.get(root);
    if (outside === undefined) continue;
    // `a`, `a.b`, `a.b.c`, for as long as the fields are fixed.
    const chain = [root];
    for (let up = parents.get(root); up && pathOf(up)?.root === root; up = parents.get(up)) {
      chain.push(up);
    }
    const path = pathOf(chain.at(-1) as Node)?.names ?? [outside.name];
    const [length, key] = find(path, declared, isHelper) ?? [1];
    const node = chain[length - 1] as Node;
    const spelling = path.slice(0, length).join('.');
    if (isWritten(node, parents)) written ??= key ?? spelling;
    if (key === undefined) {
      const isUuid = path[0] === CRYPTO && path[1] === 'randomUUID';
      if (!isBuiltIn(outside.name) && !isUuid) missing.push(path);
      else if (!CONSTANTS.has(outside.name)) builtIns.add(outside.name);
      continue;
    }
    const other = spellings.get(key) ?? spelling;
    if (other !== spelling) throw ambiguous(spelling, `the function also uses \`${other}\``);
    spellings.set(key, spelling);
    const isMethodCall = length > 1 && isCalled(node, parents.get(node));
    matches.push({
      node,
      outside,
      key,
      isMethodCall,
      path: path.slice(0, length),
      isByExpression: declared.thunk?.keyByPath.get(spelling) === key,
      uses: usesAt(node, parents),
    });
  }
  // A lowered template assigns to a variable of the tool's, which the author never wrote.
  if (written !== undefined) throw loweringError(missing) ?? assignment(written);
  if (missing.length > 0) {
    const thunk = declared.isByName ? undefined : declared.thunk;
    throw missingCaptures(missing, text, declared.keys(), thunk?.pathByKey, isHelper);
  }
  return { matches, builtIns: [...builtIns] };
}
