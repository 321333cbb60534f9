import { sha256 } from '@noble/hashes/sha2';
import { bytesToHex } from '@noble/hashes/utils';
import { CRYPTO, isBuiltIn, withVariant } from '../built-ins.js';
import { SourceCache } from '../cache.js';
import { SojournError } from '../errors.js';
import type { Code, CodeText } from '../values/format.js';
import { quoted } from '../values/refusal.js';
import { toUtf8 } from '../values/text.js';
import { isVariableName, parseCode } from './parse.js';
import { print } from './print.js';
import { checkRules } from './rules.js';
import { analyzeScope } from './scope.js';
import type { FunctionTree } from './tree.js';

function invalid(message: string): SojournError {
  return new SojournError('INVALID_DESCRIPTOR', message);
}

function checkNames(given: readonly string[], used: readonly string[]): void {
  const declared = new Set(given);
  const missing = used.find((name) => !declared.has(name) || !isVariableName(name));
  if (missing !== undefined) {
    throw invalid(`The source uses ${quoted(missing)}, which is no capture and no built-in.`);
  }
  if (given.length !== used.length || used.some((name, index) => name !== given[index])) {
    throw invalid('The names of the captures are not exactly those that the source uses, sorted.');
  }
}

/** Checks code from anywhere, trusting none of it. Its cost grows with the length of the source. */
export function validateCode(code: CodeText & { id?: string }): Code & { tree: FunctionTree } {
  const { source } = code;
  if (typeof source !== 'string' || !Array.isArray(code.names)) {
    throw invalid('Code must have a source and a list of names.');
  }
  const tree = parseCode(source);
  const { outside } = analyzeScope(tree);
  checkRules(tree, outside);
  const used = new Set(Array.from(outside.values(), ({ name }) => name));
  if (!code.names.includes(CRYPTO)) used.delete(CRYPTO);
  const names = [...used].filter((name) => !isBuiltIn(name)).sort();
  checkNames(code.names, names);
  if (print(tree) !== source) {
    throw invalid('The source is not in canonical form. Make closures with closure().');
  }
  // No capture has the name of a built-in, so the source settles the names, except for `CRYPTO`.
  const id = bytesToHex(sha256(toUtf8(source)));
  if (code.id !== undefined && code.id !== id) {
    throw invalid('The code id is not the SHA-256 of the source.');
  }
  return { id, source, names, tree };
}

const known = new SourceCache<Code>();

/** Validates code once for each source, and gives the same object from then on. */
export function admitCode(text: CodeText): Code {
  const key = withVariant(text.source, text);
  const code = known.get(key);
  if (code !== undefined) {
    checkNames(text.names, code.names);
    return code;
  }
  const { id, source, names } = validateCode(text);
  return known.set(key, Object.freeze({ id, source, names: Object.freeze(names) }));
}
