import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, vi } from 'vitest';

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

/** The working folder of every command that a test file runs. */
export const folder = mkdtempSync(join(tmpdir(), 'sojourn-cli-'));
const children = new Set<ReturnType<typeof spawn>>();

afterAll(() => {
  for (const child of children) child.kill('SIGKILL');
  rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
});

export function file(name: string, content: string | Uint8Array) {
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

interface RunOptions {
  env?: Record<string, string>;
  input?: string | Uint8Array;
  /** Makes the command take its standard output for a terminal of this width. */
  columns?: number;
}

export function start(args: string[], { env, input, columns }: RunOptions = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('SOJOURN_'));
  const terminal = `Object.assign(process.stdout, { isTTY: true, columns: ${columns} })`;
  const preload = columns ? ['--import', `data:text/javascript,${terminal}`] : [];
  const child = spawn(process.execPath, [...preload, MAIN, ...args], {
    cwd: folder,
    env: { ...Object.fromEntries(inherited), ...env },
  });
  children.add(child);
  child.stdin.on('error', () => {}).end(input);
  const [out, err]: [Buffer[], Buffer[]] = [[], []];
  child.stdout.on('data', (bytes) => out.push(bytes));
  child.stderr.on('data', (bytes) => err.push(bytes));
  const stdout = () => Buffer.concat(out).toString();
  const stderr = () => Buffer.concat(err).toString();
  const json = () => (stdout().match(/.*\n/g) ?? []).map((line) => JSON.parse(line));
  const done = once(child, 'close').then(([code]) => {
    return { code, stdout: stdout(), stderr: stderr(), bytes: Buffer.concat(out), json };
  });
  return { child, stdout, stderr, json, done };
}

export function run(args: string[], options?: RunOptions) {
  return start(args, options).done;
}

export function until<T>(check: () => T | Promise<T>) {
  return vi.waitUntil(check, { timeout: 30_000, interval: 10 });
}

/** Starts `sojourn serve` on a free port. Its `run` and `start` point commands at it. */
export async function serve(args: string[] = ['--store', 'memory'], options?: RunOptions) {
  const server = start(['serve', '--port', '0', ...args], options);
  const url = await until(() => {
    if (server.child.exitCode !== null) throw new Error(server.stderr());
    return /^listening on (\S+)\n/.exec(server.stdout())?.[1];
  });
  const startHere = (command: string[], more?: RunOptions) =>
    start(command, { ...more, env: { SOJOURN_URL: url, ...more?.env } });
  return {
    ...server,
    url,
    start: startHere,
    run: (command: string[], more?: RunOptions) => startHere(command, more).done,
  };
}
