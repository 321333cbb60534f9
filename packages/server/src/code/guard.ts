import type { ArrowFunctionExpression, FunctionExpression, Node } from 'estree';
import { type Token, tokenOf } from '../sandbox/jobs.js';

type Path = readonly string[];
type Filter = ArrowFunctionExpression | FunctionExpression;

/**
 * The test `subject === operand` that a filter begins with. Where it is false, the filter returns
 * false and does nothing else, so the filter need not run.
 */
export interface Guard {
  /** The entry's key, or a path into its value. */
  readonly subject: 'key' | Path;
  /** A literal's token, or a path into the capture at this index. */
  readonly operand: Token | { readonly capture: number; readonly path: Path };
}

export function findGuard(tree: Node, captures: readonly string[]): Guard | undefined {
  if (tree.type !== 'ArrowFunctionExpression' && tree.type !== 'FunctionExpression')
    return undefined;
  const subjects = parameterPaths(tree);
  let test = returned(tree);
  while (test?.type === 'LogicalExpression' && test.operator === '&&') test = test.left;
  if (subjects === undefined || test?.type !== 'BinaryExpression' || test.operator !== '===') {
    return undefined;
  }

  const guardOf = (left: Node, right: Node): Guard | undefined => {
    const [name = '', ...path] = namesOf(left) ?? [];
    const root = subjects.get(name);
    const operand = operandOf(right, captures);
    if (root === undefined || operand === undefined) return undefined;
    if (root !== 'key') return { subject: [...root, ...path], operand };
    return path.length === 0 ? { subject: 'key', operand } : undefined;
  };
  return guardOf(test.left, test.right) ?? guardOf(test.right, test.left);
}

function returned({ body, generator }: Filter): Node | null | undefined {
  if (generator) return undefined;
  if (body.type !== 'BlockStatement') return body;
  const [only, ...others] = body.body;
  return only?.type === 'ReturnStatement' && others.length === 0 ? only.argument : undefined;
}

/** Undefined if binding the parameters could run code, as a default does. */
function parameterPaths({ params }: Filter): Map<string, 'key' | Path> | undefined {
  const [element, key, ...others] = params;
  if (others.length > 0 || (key !== undefined && key.type !== 'Identifier')) return undefined;
  const paths = new Map<string, 'key' | Path>(key === undefined ? [] : [[key.name, 'key']]);
  if (element?.type === 'Identifier') return paths.set(element.name, []);
  if (element?.type !== 'ObjectPattern') return undefined;
  for (const property of element.properties) {
    if (property.type !== 'Property' || property.computed) return undefined;
    if (property.key.type !== 'Identifier' || property.value.type !== 'Identifier')
      return undefined;
    paths.set(property.value.name, [property.key.name]);
  }
  return paths;
}

/** `a.b.c` as `['a', 'b', 'c']`. */
function namesOf(node: Node): string[] | undefined {
  if (node.type === 'Identifier') return [node.name];
  if (node.type === 'ChainExpression') return namesOf(node.expression);
  if (node.type !== 'MemberExpression' || node.computed || node.property.type !== 'Identifier') {
    return undefined;
  }
  return namesOf(node.object)?.concat(node.property.name);
}

function operandOf(node: Node, captures: readonly string[]): Guard['operand'] | undefined {
  if (node.type === 'Literal') return 'regex' in node ? undefined : tokenOf(node.value);
  const [name = '', ...path] = namesOf(node) ?? [];
  const capture = captures.indexOf(name);
  return capture === -1 ? undefined : { capture, path };
}
