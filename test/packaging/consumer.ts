import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { build } from 'esbuild';
import { expect, onTestFinished, test } from 'vitest';
import { root, TSC } from '../../scripts/workspace.js';
import { exec, writeFiles } from '../support.js';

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
    import { closure, connect } from '${client}';
    import { createServer } from '${server}';
    const server = await createServer({ port: 0, store: 'program-data' });
    const db = await connect(server.url);
    const users = db.map<{ age: number }>('users');
    await users.set('ada', { age: 36 });
    const by = 6;
    const age = await users.applyToKey('ada', closure((u: { age: number }) => u.age + by, { by }));
    // @ts-expect-error: it is a number, which it would not be with the types missing
    age satisfies string | undefined;
    console.log(age);
    await db.close();
    await server.close();`,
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
  'tsconfig.json': JSON.stringify({
    compilerOptions: {
      module: 'node16',
      target: 'es2022',
      strict: true,
      types: ['node'],
      typeRoots: [join(root, 'node_modules/@types')],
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

  test('a program starts a durable server and runs a visitor on it', async () => {
    expect((await node('program.mjs')).stdout).toBe('42\n');
  });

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
    expect(inputs).not.toMatch(/node_modules\/(ws|msgpackr-extract)\//);
  });
}
