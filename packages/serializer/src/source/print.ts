import * as astring from 'astring';
import type { Literal, Node } from 'estree';
import { normalize } from './normalize.js';
import { type FunctionTree, walk } from './tree.js';

// Code ids, and so stored closures and allowlists, depend on every character printed here.

const { GENERATOR } = astring;
const { EXPRESSIONS_PRECEDENCE } = astring as unknown as Record<string, Record<string, number>>;

function literalText(node: Literal): string {
  if ('regex' in node) return `/${node.regex.pattern}/${node.regex.flags}`;
  if (typeof node.value === 'bigint') return `${node.value}n`;
  return node.value === Number.POSITIVE_INFINITY ? '1e999' : JSON.stringify(node.value);
}

const generator: astring.Generator = {
  ...GENERATOR,
  Literal: (node, state) => state.write(literalText(node)),
  // Without parentheses, `() => ({ a } = b)` is a block, and V8 rejects `f({ a: 1 }, [b] = c)`.
  AssignmentExpression(node, state) {
    const isPattern = node.left.type.endsWith('Pattern');
    if (isPattern) state.write('(');
    GENERATOR.AssignmentExpression.call(this, node, state);
    if (isPattern) state.write(')');
  },
  ExpressionStatement(node, state) {
    if (node.expression.type !== 'AssignmentExpression') {
      GENERATOR.ExpressionStatement.call(this, node, state);
      return;
    }
    // astring would add a second pair.
    this.AssignmentExpression(node.expression, state);
    state.write(';');
  },
};

const OPTIONS = {
  generator,
  indent: '',
  lineEnd: ' ',
  // Just under a member, which keeps the parentheses of `(a?.b).c` and `new (a?.b)()`.
  expressionsPrecedence: { ...EXPRESSIONS_PRECEDENCE, ChainExpression: 18.5 },
};

function respellTemplate(node: Node, parent?: Node): void {
  if (node.type !== 'TemplateLiteral') return;
  if (parent?.type === 'TaggedTemplateExpression' && parent.quasi === node) return;
  for (const { value } of node.quasis) {
    value.raw = JSON.stringify(value.cooked)
      .slice(1, -1)
      .replace(/\\.|`|\$\{/g, (text) =>
        text === '\\"' ? '"' : text[0] === '\\' ? text : `\\${text}`,
      );
  }
}

/** ses refuses these even in a string. `\u` escapes are good in strings, templates and names. */
function escapeForSes(source: string): string {
  return source
    .replaceAll('<!--', '<\\u0021--')
    .replaceAll('-->', '--\\u003e')
    .replace(/(?<!(?<!\.\.)\.)\bimport(?=\s*(\(|\/[/*]))/g, 'impor\\u0074')
    .replace(/(?<!\.)\beval(?=\s*\()/g, 'eva\\u006c');
}

/** The canonical source of `tree`, which is normalized in place. */
export function print(tree: FunctionTree): string {
  normalize(tree);
  walk(tree, respellTemplate);
  return escapeForSes(astring.generate(tree, OPTIONS));
}

const SPELLING = new Set(['start', 'end', 'range', 'raw', 'directive', 'bigint']);

/** Whether two trees are the same program, whatever their positions and spelling. */
export function sameTree(a: unknown, b: unknown): boolean {
  if (typeof a !== 'object' || typeof b !== 'object' || a === null || b === null) return a === b;
  const [left, right] = [a, b] as [Record<string, unknown>, Record<string, unknown>];
  if ('regex' in left) return sameTree(left.regex, right.regex);
  const keys = new Set([...Object.keys(left), ...Object.keys(right)]);
  for (const key of keys) {
    if (!SPELLING.has(key) && !sameTree(left[key], right[key])) return false;
  }
  return true;
}
