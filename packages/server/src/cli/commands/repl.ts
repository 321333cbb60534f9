import { once } from 'node:events';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { type REPLServer, Recoverable, type ReplOptions, start } from 'node:repl';
import { PassThrough } from 'node:stream';
import { inspect } from 'node:util';
import { closure, deserialize, SojournError, serialize } from '@sojourn/client';
import { escapeLines } from '../../base/escape.js';
import { type ClientOptions, divertConsole, withClient } from '../connection.js';
import { CommandError, Exit } from '../failure.js';
import { note } from '../output/printer.js';

function writer(value: unknown): string {
  if (value instanceof SojournError) return escapeLines(`${value} (${value.code})`);
  return escapeLines(inspect(value, { depth: 6, breakLength: process.stdout.columns || 80 }));
}

// In a context of its own, `instanceof Date` would be false of every date that was read.
// A preview would go around `writer`.
const SHARED: ReplOptions = { writer, useGlobal: true, preview: false, ignoreUndefined: true };

async function converse(): Promise<void> {
  note("db is connected. Try await db.maps(), or await db.map('users').query().first()");
  const server = start({ ...SHARED, prompt: 'sojourn> ' });
  const history = process.env.SOJOURN_HISTORY ?? join(homedir(), '.sojourn_history');
  if (history !== '') server.setupHistory(history, () => {});
  await once(server, 'exit');
}

/** Node would start each piped line without waiting for the `await` of the one before. */
async function replay(): Promise<void> {
  const input = new PassThrough();
  const server = start({ ...SHARED, input, output: process.stdout, prompt: '', terminal: false });
  let isUnfinished = false;
  let hasExited = false;
  let lineDone = (): void => {};
  const evaluate = server.eval;
  const overrides: Pick<REPLServer, 'eval' | 'displayPrompt'> = {
    eval(code, context, file, done) {
      evaluate.call(this, code, context, file, (error, result) => {
        isUnfinished = error instanceof Recoverable;
        done(error, result);
      });
    },
    displayPrompt: () => lineDone(),
  };
  Object.assign(server, overrides).once('exit', () => {
    hasExited = true;
    lineDone();
  });

  let line = 0;
  for await (const text of createInterface({ input: process.stdin, crlfDelay: Infinity })) {
    line++;
    await new Promise<void>((resolve) => {
      lineDone = resolve;
      input.write(`${text}\n`);
    });
    if (server.context._error !== undefined) {
      throw new CommandError(`The script stopped at line ${line}.`, Exit.Failed);
    }
    if (hasExited) return;
  }
  if (isUnfinished) throw new CommandError('The script ends in the middle of a statement.');
}

export function repl(options: ClientOptions): Promise<void> {
  return withClient(options, async (db) => {
    divertConsole(process.stdout);
    Object.assign(globalThis, { db, closure, serialize, deserialize });
    await (process.stdin.isTTY ? converse() : replay().finally(() => process.stdin.destroy()));
  });
}
