// The check of a function's variables, in the places where programs run.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { runInNewContext } from 'node:vm';
import { expect, onTestFinished, test } from 'vitest';
import { Project } from '../support/build-tools.js';

const SHARED = `export const RATE = Number('0.1');
  export function taxed(net) { return net * (1 + RATE); }`;

const ATTEMPT = `import { closure, revive } from '@sojourn/serializer';
  export function attempt(fn, captures) {
    try { return [fn(10), revive(closure(fn, captures))(10)]; } catch (error) { return [fn(10), error.message]; }
  }`;

/** The helper's `RATE` is not the one that is declared. */
const MIX_UP = `import { attempt } from './attempt.js'; import { taxed } from './shared.js';
  const RATE = Number('5');
  const outcome = JSON.stringify(attempt((n) => taxed(n), () => ({ taxed, RATE })));`;
const REFUSED = /`RATE` does not hold the value/;

function newProject(files) {
  const project = new Project();
  onTestFinished(() => project.remove());
  const all = { 'shared.js': SHARED, 'attempt.js': ATTEMPT, ...files };
  for (const [name, text] of Object.entries(all)) project.write(name, text);
  return project;
}

test('a helper of another module is checked, in a worker thread too', () => {
  const project = newProject({
    'main.js': `${MIX_UP} console.log(outcome);`,
    'thread.js': "import { Worker } from 'node:worker_threads'; new Worker('./main.js');",
  });
  expect(project.node('main.js')).toMatch(REFUSED);
  expect(project.node('thread.js')).toMatch(REFUSED);
});

test("under Node's permission model, closures are made without the check", () => {
  const project = newProject({ 'main.js': `${MIX_UP} console.log(outcome);` });
  const has = (flag) => process.allowedNodeEnvironmentFlags.has(flag);
  const flag = has('--permission') ? '--permission' : '--experimental-permission';
  expect(JSON.parse(project.node(flag, '--allow-fs-read=*', 'main.js'))).toEqual([11, 60]);
});

test('the check works in a context of its own, as under Jest', async () => {
  const project = newProject({ 'main.js': `${MIX_UP} globalThis.outcome = outcome;` });
  const built = await project.webpack('development', 'main.js', { target: 'web', devtool: false });
  const globals = { process, TextEncoder, TextDecoder };
  expect(runInNewContext(`${project.read(built)}; outcome`, globals)).toMatch(REFUSED);
});

test("the check leaves V8's coverage whole", () => {
  const project = newProject({
    'main.js': `function counted() {} counted(); ${MIX_UP} counted(); counted(); console.log(outcome);`,
    'covered.js': `import { execFileSync } from 'node:child_process';
      execFileSync(process.execPath, ['main.js'], { env: { NODE_V8_COVERAGE: 'coverage' }, stdio: 'inherit' });`,
  });
  expect(project.node('covered.js')).toMatch(REFUSED);
  const [file] = readdirSync(project.path('coverage'));
  const { result } = JSON.parse(readFileSync(project.path(`coverage/${file}`), 'utf8'));
  const { functions } = result.find(({ url }) => url.endsWith('/main.js'));
  expect(functions.find(({ functionName }) => functionName === 'counted').ranges[0].count).toBe(3);
});

test('the check neither pauses a debugger nor detaches it', async () => {
  const project = newProject({
    'main.js': `import { Session } from 'node:inspector';
      const session = new Session(); session.connect();
      const reasons = [];
      session.on('Debugger.paused', ({ params }) => reasons.push(params.reason));
      session.post('Debugger.enable');
      const { closure } = await import('@sojourn/serializer');
      const least = Number('1');
      closure((n) => n > least, { least });
      session.post('Debugger.setPauseOnExceptions', { state: 'all' });
      closure((n) => n < least, { least: 2 });
      debugger;
      console.log(JSON.stringify(reasons));`,
  });
  const child = spawn(process.execPath, ['--inspect=127.0.0.1:0', 'main.js'], {
    cwd: project.folder,
  });
  const [[output], [status]] = await Promise.all([
    once(child.stdout, 'data'),
    once(child, 'close'),
  ]);
  expect([JSON.parse(output), status]).toEqual([['other'], 0]);
});

// The minifier gives the letter that `RATE` has in its module to one of these in the chunk. The
// variables before it take the letters that the chunk keeps for webpack's own.
const BONUSES = Array.from({ length: 12 }, (_, at) => `bonus${at}`);
const LAZY_CHUNK = {
  'shared.js': `let [a, b, c] = process.argv; globalThis.first = () => [a++, b++, c++]; ${SHARED}`,
  'main.js': `import { RATE, taxed } from './shared.js'; globalThis.kept = [RATE, taxed];
    import('./page.js').then(({ run }) => console.log(JSON.stringify(run(...Array(12).fill(5)))));`,
  'page.js': `import { attempt } from './attempt.js'; import { RATE, taxed } from './shared.js';
    export const run = (${BONUSES}) => attempt((n) => taxed(n), () => ({ taxed, RATE, ${BONUSES} }));`,
  'no-inspector.cjs': 'delete process.getBuiltinModule;',
};

test("webpack's lazy chunk cannot mix up two modules' variables, on Node or elsewhere", async () => {
  const project = newProject(LAZY_CHUNK);
  const built = await project.webpack('production', 'main.js');
  expect(project.node(built)).toMatch(
    /In captures\.taxed.*does not hold.*`bonus\d+`.*closure\(\) there/,
  );
  expect(project.node('-r', './no-inspector.cjs', built)).toMatch(
    /In captures\.taxed.*is imported.*`bonus\d+`/,
  );
});

test('a helper that is wrapped where it is written works in a lazy chunk', async () => {
  const project = newProject({
    ...LAZY_CHUNK,
    'shared.js': `import { closure } from '@sojourn/serializer'; export const RATE = Number('0.1');
      export const taxed = closure((net) => net * (1 + RATE), () => ({ RATE }));`,
  });
  expect(JSON.parse(project.node(await project.webpack('production', 'main.js')))).toEqual([
    11, 11,
  ]);
  expect(JSON.parse(project.node(await project.vite('main.js')))).toEqual([11, 11]);
});
