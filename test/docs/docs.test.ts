import { existsSync, readFileSync, symlinkSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { runInThisContext } from 'node:vm';
import { createServer } from '@sojourn/server';
import { expect, onTestFinished, test } from 'vitest';
import { errorOf } from '../../packages/server/test/support/scene.js';
import { ruledScene } from '../../packages/server/test/support/users.js';
import { root, TSC } from '../../scripts/workspace.js';
import { exec, scratch, writeFiles } from '../support.js';
import { anchors, relativeLinks, typeScriptBlocks } from './markdown.js';

const README_URL = 'ws://127.0.0.1:7420';

const listed = await exec(['git', 'ls-files', '-co', '--exclude-standard', '*.md'], root);
const pages = listed.stdout.split('\n').filter((page) => page && existsSync(join(root, page)));
symlinkSync(join(root, 'node_modules'), join(scratch, 'node_modules'), 'junction');

function compile(folder: string, blocks: { name: string; code: string }[]) {
  const compilerOptions = {
    lib: ['es2024', 'dom'],
    moduleDetection: 'force',
    declaration: false,
    noUnusedLocals: false,
    noUnusedParameters: false,
  };
  writeFiles(folder, {
    'tsconfig.json': JSON.stringify({ extends: join(root, 'tsconfig.base.json'), compilerOptions }),
    ...Object.fromEntries(blocks.map(({ name, code }) => [`${name}.mts`, code])),
  });
  return exec([process.execPath, TSC, '-p', '.'], folder);
}

test('each TypeScript block of each page compiles on its own', async () => {
  // The tutorial's blocks import each other, and have a test of their own.
  const blocks = pages.filter((page) => page !== 'docs/tutorial.md').flatMap(typeScriptBlocks);
  expect(blocks).not.toEqual([]);
  await compile(join(scratch, 'all'), blocks);
});

test.each(['README.md', 'docs/recipes.md', 'docs/triggers.md', 'docs/views.md'])(
  'the examples of %s run, in order',
  async (page) => {
    const folder = join(scratch, page.replace(/\W/g, '-'));
    const server = await createServer({ port: 0, store: `${folder}-data` });
    onTestFinished(() => server.close());
    const blocks = typeScriptBlocks(page).map(({ name, code }) => {
      const elsewhere = code.replaceAll(README_URL, '').match(/\b(wss?|redis\S*):\/\/\S*/g);
      expect(elsewhere, `${name} is run, so it may connect only to ${README_URL}`).toBeNull();
      return { name: basename(name), code: code.replaceAll(README_URL, server.url) };
    });
    expect(blocks).not.toEqual([]);

    await compile(folder, blocks);
    for (const { name } of blocks) {
      await exec([process.execPath, `${name}.mjs`], folder, { timeout: 60_000 });
    }
  },
);

test('the zod schema that triggers.md teaches runs', async () => {
  const page = readFileSync(join(root, 'docs/triggers.md'), 'utf8');
  const [, schemas, program] = /### A zod schema.*?```js\n(.*?)```.*?```js\n(.*?)```/s.exec(page);
  const folder = join(scratch, 'schema');
  writeFiles(folder, { 'schemas.mjs': schemas });
  const libraries = { schemas: join(folder, 'schemas.mjs') };
  const server = await createServer({ port: 0, store: 'memory', libraries });
  onTestFinished(() => server.close());
  writeFiles(folder, {
    'program.mjs': `${program.replace(README_URL, server.url)}console.log('ran');`,
  });
  expect((await exec([process.execPath, 'program.mjs'], folder)).stdout).toBe('ran\n');
});

test('pages and examples declare captures in the form that survives a build', async () => {
  const examples = await exec(
    ['git', 'ls-files', '-co', '--exclude-standard', 'examples/*.ts*'],
    root,
  );
  const programs = examples.stdout.split('\n').filter((path) => path && !path.includes('/test/'));
  const texts = [
    ...pages.flatMap(typeScriptBlocks),
    ...programs.map((name) => ({ name, code: readFileSync(join(root, name), 'utf8') })),
  ];
  expect(texts.filter(({ code }) => code.includes('.with(() =>')).length).toBeGreaterThan(10);
  expect(texts.filter(({ code }) => /\.with\(\s*\{/.test(code)).map(({ name }) => name)).toEqual(
    [],
  );
});

test.each(pages)('the links of %s lead somewhere', (page) => {
  const broken = relativeLinks(page).filter((link) => {
    const [path = '', anchor] = decodeURIComponent(link).split('#');
    const target = path === '' ? page : join(dirname(page), path);
    if (!existsSync(join(root, target))) return true;
    return anchor !== undefined && target.endsWith('.md') && !anchors(target).includes(anchor);
  });
  expect(broken).toEqual([]);
});

test('the rules that auth.md teaches refuse what is no todo', async () => {
  const [, source] =
    /```js\n(.*?)```/s.exec(readFileSync(join(root, 'docs/auth.md'), 'utf8')) ?? [];
  const { signIn } = await ruledScene(
    runInThisContext(`(${source.replace(/^export default|;\s*$/g, '')})`),
  );
  const [ada, bob] = [(await signIn('ada')).map('todos'), (await signIn('bob')).map('todos')];
  await ada.set('mine', { owner: 'ada', text: 'Tea' });
  for (const value of [null, 0, '', { owner: 'ada' }, { owner: 'bob', text: 'Tea' }])
    expect((await errorOf(ada.set('other', value))).code).toBe('FORBIDDEN');
  expect((await errorOf(bob.set('mine', { owner: 'bob', text: 'Tea' }))).code).toBe('FORBIDDEN');
  expect(await ada.delete('mine')).toBe(true);
});

test('the organisations that auth.md teaches have roles, and a removal works at once', async () => {
  const page = readFileSync(join(root, 'docs/auth.md'), 'utf8');
  const [, facts, rules] = /export const facts =(.*?);\s*export default(.*?);\s*```/s.exec(page);
  const [options, ruleBook] = runInThisContext(`[{ facts: ${facts} }, ${rules}]`);
  const { admin, signIn } = await ruledScene(ruleBook, options);
  const asRole = (role, user = 'bob', org = 'acme') => [`${user}/${org}`, { user, org, role }];
  await admin.map('members').setMany([asRole('admin', 'ada'), asRole('admin', 'bob/x', 'other')]);
  await admin.map('issues').set('other', { org: 'other' });
  const [ada, bob] = [await signIn('ada'), await signIn('bob')];
  const isRefused = async (call) => expect((await errorOf(call)).code).toBe('FORBIDDEN');
  await ada.map('issues').set('k', { org: 'acme' });
  const types = [];
  await bob.map('issues').subscribe(({ type }) => types.push(type));

  await isRefused(bob.map('members').set(...asRole('viewer')));
  await isRefused(ada.map('members').set(...asRole('viewer', 'bob', 'other')));
  await ada.map('members').set(...asRole('viewer'));
  expect(await bob.map('issues').size()).toBe(1);
  await isRefused(bob.map('issues').delete('k'));
  await isRefused(bob.map('members').set(...asRole('admin')));
  await isRefused(bob.map('members').delete('ada/acme'));
  await ada.map('members').set(...asRole('editor'));
  await bob.map('issues').set('k', { org: 'acme', title: 'Tea' });
  await bob.caughtUp();
  await ada.map('members').delete('bob/acme');
  await isRefused(bob.map('issues').set('k', { org: 'acme' }));
  await bob.caughtUp();
  expect(types).toEqual(['enter', 'update', 'leave']);
  await ada.map('members').set(...asRole('viewer'));
  expect(await bob.map('members').delete('bob/acme')).toBe(true);
});
