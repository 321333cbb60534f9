// The file of `--record-code` and `--allow-code`: one JSON object a line.
import { appendFileSync, existsSync, readFileSync } from 'node:fs';
import { SojournError } from '@sojourn/serializer';
import { type Code, validateCode } from '@sojourn/serializer/internal';
import { escapeLine } from '../escape.js';

const VERSION = 1;

function unusable(path: string, reason: string): SojournError {
  return new SojournError('INVALID_ARGUMENT', `The code file ${path} cannot be used: ${reason}`);
}

function readText(path: string): string {
  try {
    const bytes = readFileSync(path);
    const mark = bytes.toString('hex', 0, 2);
    const encoding = mark === 'fffe' ? 'utf-16le' : mark === 'feff' ? 'utf-16be' : 'utf-8';
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch (error) {
    throw unusable(path, `${(error as Error).message}. It must exist, and be UTF-8 or UTF-16.`);
  }
}

function idOfLine(line: string): string {
  const { version, id, source, captures } = (JSON.parse(line) ?? {}) as Record<string, unknown>;
  if (typeof version === 'number' && version > VERSION) {
    throw new Error(`version ${version} is too new. Upgrade the server.`);
  }
  const names = Array.isArray(captures) && captures.every((name) => typeof name === 'string');
  if (version !== VERSION || typeof id !== 'string' || typeof source !== 'string' || !names) {
    throw new Error('it needs version, id, captures and source, as --record-code writes them.');
  }
  return validateCode({ id, source, names: captures }).id;
}

/** Each id is checked against the source beside it, so what was reviewed is what may run. */
export function readCodeFile(path: string): Set<string> {
  const ids = new Set<string>();
  for (const [index, line] of readText(path)
    .split(/\r\n|\r|\n/)
    .entries()) {
    if (line.trim() === '') continue;
    try {
      ids.add(idOfLine(line.trim()));
    } catch (error) {
      throw unusable(path, `line ${index + 1}: ${(error as Error).message}`);
    }
  }
  return ids;
}

/** Returns the way to add code to the file, which does so once for each id. */
export function openCodeRecord(path: string): (code: Code) => void {
  const recorded = existsSync(path) ? readCodeFile(path) : new Set<string>();
  try {
    const existing = existsSync(path) ? readFileSync(path) : Buffer.alloc(0);
    if (existing.includes(0)) throw new Error('it is UTF-16, and new lines are added in UTF-8');
    appendFileSync(path, existing.length > 0 && existing.at(-1) !== 0x0a ? '\n' : '');
  } catch (error) {
    throw unusable(path, `${(error as Error).message}.`);
  }
  return ({ id, names, source }) => {
    if (recorded.has(id)) return;
    const line = JSON.stringify({ version: VERSION, id, captures: names, source });
    appendFileSync(path, `${escapeLine(line)}\n`);
    recorded.add(id);
  };
}
