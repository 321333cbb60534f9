// The file of `--record-code` and `--allow-code`: one JSON object a line.
import { appendFileSync, existsSync, readFileSync } from 'node:fs';
import { SojournError } from '@sojourn/serializer';
import { type Code, validateCode, withVariant } from '@sojourn/serializer/internal';
import { escapeLine } from '../base/escape.js';

const VERSION = 1;

function unusable(path: string, reason: string): SojournError {
  return new SojournError('INVALID_ARGUMENT', `The code file ${path} cannot be used: ${reason}`);
}

function textOf(bytes: Uint8Array, isStrict: boolean): string {
  const mark = Buffer.from(bytes.subarray(0, 2)).toString('hex');
  const encoding = mark === 'fffe' ? 'utf-16le' : mark === 'feff' ? 'utf-16be' : 'utf-8';
  return new TextDecoder(encoding, { fatal: isStrict }).decode(bytes);
}

function readable<Result>(path: string, read: () => Result): Result {
  try {
    return read();
  } catch (error) {
    throw unusable(path, `${(error as Error).message}. It must exist, and be UTF-8 or UTF-16.`);
  }
}

/** As opposed to a serialized closure. */
export function isCodeFile(bytes: Uint8Array): boolean {
  return textOf(bytes.subarray(0, 1024), false).trimStart().startsWith('{"version"');
}

function codeOfLine(line: string): Code {
  const { version, id, source, captures } = (JSON.parse(line) ?? {}) as Record<string, unknown>;
  if (typeof version === 'number' && version > VERSION) {
    throw new Error(`version ${version} is too new. Upgrade the server.`);
  }
  const names = Array.isArray(captures) && captures.every((name) => typeof name === 'string');
  if (version !== VERSION || typeof id !== 'string' || typeof source !== 'string' || !names) {
    throw new Error('it needs version, id, captures and source, as --record-code writes them.');
  }
  return validateCode({ id, source, names: captures });
}

/** Each id is checked against the source beside it, so what was reviewed is what may run. */
export function parseCodeFile(bytes: Uint8Array, path: string): Code[] {
  const codes: Code[] = [];
  for (const [index, line] of readable(path, () => textOf(bytes, true))
    .split(/\r\n|\r|\n/)
    .entries()) {
    if (line.trim() === '') continue;
    try {
      const { id, source, names } = codeOfLine(line.trim());
      codes.push({ id, source, names });
    } catch (error) {
      throw unusable(path, `line ${index + 1}: ${(error as Error).message}`);
    }
  }
  return codes;
}

export function readCodeFile(path: string): Code[] {
  return parseCodeFile(
    readable(path, () => readFileSync(path)),
    path,
  );
}

export function keyOf(code: Code): string {
  return withVariant(code.id, code);
}

/** Returns the way to add code to the file, which does so once for each id. */
export function openCodeRecord(path: string): (code: Code) => void {
  const recorded = new Set((existsSync(path) ? readCodeFile(path) : []).map(keyOf));
  try {
    const existing = existsSync(path) ? readFileSync(path) : Buffer.alloc(0);
    if (existing.includes(0)) throw new Error('it is UTF-16, and new lines are added in UTF-8');
    appendFileSync(path, existing.length > 0 && existing.at(-1) !== 0x0a ? '\n' : '');
  } catch (error) {
    throw unusable(path, `${(error as Error).message}.`);
  }
  return (code) => {
    const { id, names, source } = code;
    if (recorded.has(keyOf(code))) return;
    const line = JSON.stringify({ version: VERSION, id, captures: names, source });
    appendFileSync(path, `${escapeLine(line)}\n`);
    recorded.add(keyOf(code));
  };
}
