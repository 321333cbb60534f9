// Which fields a function can tell of, in whatever record it comes upon.
import type { CompiledVisitor } from '../interpreter/compiled-code.js';
import { Lambda } from '../interpreter/evaluate/functions.js';
import { resolveFields } from '../interpreter/field-use.js';
import { type Expression, nodesIn, stringIn, type TreeNode } from '../interpreter/tree.js';
import { checkData } from '../interpreter/values.js';
import { bind } from '../interpreter/visitors.js';

const BLIND_TO_FIELDS = /^(Math\.|Date\.|Number|String$|Boolean$|Array\.isArray$)/;
const MAX_NAMES = 24;

/** The keys by which the node reads fields. Undefined if it can find fields without naming them. */
function keysOf(node: TreeNode): readonly Expression[] | undefined {
  switch (node.kind) {
    case 'member':
      return stringIn(node.key) === 'hasOwnProperty' ? undefined : [node.key];
    case 'objectPattern':
      return node.rest === null ? node.fields.map(({ key }) => key) : undefined;
    case 'binary':
      return node.operator === 'in' ? [node.left] : [];
    case 'object':
      return node.fields.some(({ kind }) => kind === 'spread') ? undefined : [];
    case 'builtIn':
      return BLIND_TO_FIELDS.test(node.path) ? [] : undefined;
    case 'new':
      return node.type === 'Map' ? undefined : [];
    case 'forIn':
    case 'unsupported':
      return undefined;
    default:
      return [];
  }
}

/** Gives up if it reaches a built-in function, which no tree shows. */
function checkCaptures(helper: Lambda, seen = new Set([helper])): void {
  for (const value of helper.outer.slots) {
    if (!(value instanceof Lambda)) checkData(value);
    else if (!seen.has(value)) checkCaptures(value, seen.add(value));
  }
}

/**
 * With only these fields, a record is to the function what it is with all. `isFirstArgument`: that
 * is the only record in question. Only during a run.
 */
export function findNamedFields(
  visitor: CompiledVisitor,
  isFirstArgument: boolean,
): readonly string[] | undefined {
  const visit = bind(visitor);
  const direct = isFirstArgument && resolveFields(visitor.code.fieldUse, visit.outer.slots);
  if (direct) return direct;
  checkCaptures(visit);
  const names = new Set<string>();
  for (const node of visitor.codes.flatMap(({ program }) => nodesIn(program.root))) {
    const keys = keysOf(node)?.map(stringIn);
    if (keys === undefined || keys.includes(undefined)) return undefined;
    for (const key of keys) names.add(key as string);
  }
  return names.size <= MAX_NAMES ? resolveFields([...names], []) : undefined;
}
