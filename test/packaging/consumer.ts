import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { build } from 'esbuild';
import { expect, onTestFinished, test } from 'vitest';
import { root, TSC } from '../../scripts/workspace.js';
import { exec, scratch, writeFiles } from '../support.js';

// Only Node's: with all of the checkout's, a package that needs others would pass.
const TYPES = join(scratch, 'types');
mkdirSync(TYPES, { recursive: true });
symlinkSync(join(root, 'node_modules/@types/node'), join(TYPES, 'node'), 'junction');

/** What a program imports in one form of installation. */
interface Names {
  client: string;
  serializer: string;
  server: string;
}

// Node 20.18 cannot require an ES module, so no later one may in these tests.
const NO_REQUIRE_ESM = ['--no-experimental-require-module'].filter((flag) =>
  process.allowedNodeEnvironmentFlags.has(flag),
);

const programs = ({ client, serializer, server }: Names) => ({
  'program.mts': `
    import { closure, connect, registerLibrary } from '${client}';
    import * as sums from './sums.mjs';
    import { add } from './sums.mjs';
    import { createServer } from '${server}';
    const server = await createServer({ port: 0, store: 'program-data', libraries: { sums: './sums.mts' } });
    registerLibrary('sums', sums);
    const db = await connect(server.url);
    const users = db.map<{ age: number }>('users');
    await users.set('ada', { age: 36 });
    const by = 6;
    const age = await users.applyToKey('ada', closure((u: { age: number }) => add(u.age, by), () => ({ by, add })));
    // @ts-expect-error: it is a number, which it would not be with the types missing
    age satisfies string | undefined;
    console.log(age);
    await db.close();
    await server.close();`,
  'sums.mts': 'export const add = (a: number, b: number): number => a + b;',
  'script.cts': `
    import client = require('${client}');
    import serializer = require('${serializer}');
    void client.connect(process.argv[2] ?? '').then(async (db) => {
      const double = serializer.closure((n: number) => n * 2);
      const result = await db.map<number>('numbers').applyToKey('n', double);
      // @ts-expect-error: as above
      result satisfies string | undefined;
      console.log(result);
      await db.close();
    });`,
  'server.cts': `
    import client = require('${client}');
    import sojourn = require('${server}');
    void sojourn.createServer({ port: 0, store: 'memory' }).then(async (server) => {
      const db = await client.connect(server.url);
      await db.map('notes').set('a', 'x'.repeat(100));
      console.log(await db.map('notes').applyTo((notes) => notes.size + 41));
      await db.close();
      await server.close();
    });`,
  'hook.mts': `
    import type { Client } from '${client}';
    import { useLive } from '${client}/react';
    declare const db: Client;
    // @ts-expect-error: as above
    useLive(db.map('users').query().count()).data satisfies string | undefined;`,
  'tsconfig.json': JSON.stringify({
    compilerOptions: {
      module: 'node16',
      target: 'es2022',
      strict: true,
      types: ['node'],
      typeRoots: [TYPES],
    },
  }),
});

/** The tests of a project in `folder` that has installed Sojourn. */
export function testConsumer(folder: string, names: Names) {
  const node = (...args: string[]) => exec([process.execPath, ...NO_REQUIRE_ESM, ...args], folder);

  test('the types hold for import and for require', async () => {
    writeFiles(folder, programs(names));
    expect((await node(TSC, '-p', '.')).stdout).toBe('');
  });

  test('a program starts a durable server and runs a visitor with a library on it', async () => {
    expect((await node('program.mjs')).stdout).toBe('42\n');
  });

  test('require gives a server too, and the same names as import', async () => {
    expect((await node('server.cjs')).stdout).toBe('42\n');
    const list = (load: string) =>
      `Promise.resolve(${load}('${names.server}')).then((all) => console.log(Object.keys(all).sort()))`;
    expect((await node('-e', list('require'))).stdout).toBe(
      (await node('-e', list('import'))).stdout,
    );
  });

  test.each([
    ['program.mjs', 'esm'],
    ['server.cjs', 'cjs'],
  ] as const)('a bundle of %s, as %s, starts the installed server', async (entry, format) => {
    const outfile = `bundles/${entry}`;
    await build({
      absWorkingDir: folder,
      entryPoints: [entry],
      outfile,
      format,
      bundle: true,
      platform: 'node',
    });
    expect((await node(outfile)).stdout).toBe('42\n');
  });

  test('a bundle with no server installed near it says what to install', async () => {
    cpSync(join(folder, 'bundles/server.cjs'), join(scratch, 'alone.cjs'));
    await expect(node(join(scratch, 'alone.cjs'))).rejects.toThrow(
      /The server is not part of this bundle[\s\S]*INVALID_ARGUMENT/,
    );
  });

  test.each(['import', 'require'])(
    'React is not installed, and only the hook asks for it: %s',
    (load) =>
      expect(node('-e', `${load}('${names.client}/react')`)).rejects.toThrow(
        /Cannot find \w+ 'react'/,
      ),
  );

  test('the command serves a CommonJS script', async () => {
    const sojourn = join(folder, 'node_modules/.bin/sojourn');
    const server = spawn(sojourn, ['serve', '--port', '0', '--log-level', 'warn'], {
      cwd: folder,
      env: { PATH: process.env.PATH },
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    const exited = once(server, 'exit');
    onTestFinished(async () => {
      server.kill();
      await exited;
    });
    const [line] = await Promise.race([once(createInterface(server.stdout), 'line'), exited]);
    expect(line).toMatch(/^listening on /);
    const url = line.replace('listening on ', '');
    await exec([sojourn, 'set', 'numbers', 'n', '21', '--url', url], folder);
    expect((await node('script.cjs', url)).stdout).toBe('42\n');
  });

  test.each([
    ['import', `export * from '${names.client}'`],
    ['require', `module.exports = require('${names.client}')`],
  ])('a bundle for browsers, by %s, has nothing of Node', async (_, contents) => {
    const { metafile } = await build({
      stdin: { contents, resolveDir: folder },
      bundle: true,
      platform: 'browser',
      write: false,
      metafile: true,
    });
    const inputs = Object.keys(metafile.inputs).join('\n');
    expect(inputs).toContain('@sojourn/client/');
    expect(inputs).not.toMatch(/node_modules\/ws\/|node\.bundle/);
  });

  test('a page bundles msgpackr only if it serializes a closure', async () => {
    const hasMsgpackr = async (name: string) => {
      const { metafile } = await build({
        stdin: { contents: `export { ${name} } from '${names.client}'`, resolveDir: folder },
        bundle: true,
        format: 'esm',
        write: false,
        metafile: true,
      });
      const inputs = Object.values(metafile.outputs).flatMap((output) =>
        Object.keys(output.inputs),
      );
      return inputs.some((input) => input.includes('msgpackr'));
    };
    expect([await hasMsgpackr('connect, closure'), await hasMsgpackr('serialize')]).toEqual([
      false,
      true,
    ]);
  });
}
