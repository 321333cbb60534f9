import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { closure } from '@sojourn/serializer';
import { syntaxChildrenOf } from '@sojourn/serializer/internal';
import { BUILT_INS } from '@sojourn/serializer/runtime';
import { parse } from 'acorn';
import { transformSync } from 'esbuild';
import { expect, test } from 'vitest';
import { analyze } from '../../packages/server/src/code/analysis.js';
import { root } from '../../scripts/workspace.js';
import { exec } from '../support.js';
import { typeScriptBlocks } from './markdown.js';

const CALLS = /^(applyToKey|updateKey|applyTo|update|setTrigger)$/;
const STAGES = /^(filter|map|flatMap|sort|sum|average|min|max|group|groupBy|reduce)$/;
/** Declares whatever a function asks for. */
const ANY_CAPTURES = new Proxy(
  {},
  {
    get: () => 1,
    getOwnPropertyDescriptor: (_, name) =>
      [...BUILT_INS, 'crypto'].includes(name) ? undefined : { value: 1, configurable: true },
  },
);

function visitorsIn(typeScript) {
  const { code } = transformSync(typeScript, { loader: 'ts' });
  const textOf = ({ start, end }) => code.slice(start, end);
  const functionsIn = (node) =>
    node.type.includes('Function')
      ? [node]
      : node.type === 'ObjectExpression'
        ? node.properties.flatMap(({ value }) => functionsIn(value))
        : [];
  const within = (node) => {
    const method = node.type === 'CallExpression' ? (node.callee.property?.name ?? '') : '';
    const isSent =
      CALLS.test(method) || (STAGES.test(method) && textOf(node.callee).includes('.query('));
    return [
      ...(isSent ? node.arguments.flatMap(functionsIn).map(textOf) : []),
      ...syntaxChildrenOf(node).flatMap(within),
    ];
  };
  return within(parse(code, { ecmaVersion: 'latest', sourceType: 'module' }));
}

test('the interpreter takes each visitor of the docs and the examples that has no regular expression', async () => {
  const listed = async (...patterns) =>
    (await exec(['git', 'ls-files', ...patterns], root)).stdout.split('\n').filter(Boolean);
  const examples = (await listed('examples/*.ts')).filter((path) => !path.includes('/test/'));
  const visitors = [
    ...(await listed('*.md')).flatMap(typeScriptBlocks).map(({ code }) => code),
    ...examples.map((path) => readFileSync(join(root, path), 'utf8')),
  ].flatMap(visitorsIn);
  const refused = visitors.flatMap((text) => {
    const { source, captures } = closure(new Function(`return ${text}`)(), ANY_CAPTURES).descriptor;
    const { obstacle } = analyze({ source, names: Object.keys(captures) }).program;
    return obstacle === undefined || obstacle === 'a regular expression'
      ? []
      : [`${obstacle}: ${text}`];
  });
  expect(visitors.length).toBeGreaterThan(40);
  expect(refused).toEqual([]);
});
