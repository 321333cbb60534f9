import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { afterAll } from 'vitest';
import { root } from '../scripts/workspace.js';

/** A folder outside the checkout, removed after the test file. */
export const scratch = realpathSync(mkdtempSync(join(tmpdir(), 'sojourn-check-')));
afterAll(() => rmSync(scratch, { recursive: true, force: true }));

export function writeFiles(folder: string, files: Record<string, string>) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
}

// `npm run` puts the checkout's tools on the path and its own settings in the environment.
const OF_THIS_RUN = /^(npm_(package|lifecycle|config_(local_prefix|loglevel))|VITEST|SOJOURN_)/;
const userEnv = {
  ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !OF_THIS_RUN.test(name))),
  PATH: process.env.PATH?.split(delimiter)
    .filter((folder) => !folder.startsWith(root))
    .join(delimiter),
};

/** Runs a program as a user would, and resolves to its output. A failure shows all of that. */
export function exec(command: string[], cwd: string, { env = {}, timeout = 500_000 } = {}) {
  const [program = '', ...args] = command;
  const options = { cwd, env: { ...userEnv, ...env }, timeout, maxBuffer: 2 ** 26 };
  return new Promise<{ stdout: string; stderr: string }>((resolve, reject) => {
    execFile(program, args, options, (error, stdout, stderr) => {
      if (!error) return resolve({ stdout, stderr });
      const what = error.killed ? 'did not end' : 'failed';
      reject(new Error(`${command.join(' ')} ${what}:\n${stdout}${stderr || error.message}`));
    });
  });
}
