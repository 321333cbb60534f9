import { isUtf8 } from 'node:buffer';
import { readFile } from 'node:fs/promises';
import { pathToFileURL } from 'node:url';
import { CommandError, systemFailure } from '../failure.js';
import { isRecord, type Settings } from './record.js';

function reasonOf(error: unknown, path: string): string {
  const { code, message = String(error) } = Object(error) as NodeJS.ErrnoException;
  const isUnknown = code === 'ERR_UNKNOWN_FILE_EXTENSION';
  if (isUnknown && /\.[cm]?ts"/.test(message))
    return 'this Node does not run TypeScript. Compile it, or use Node 22.18 or later.';
  if (isUnknown || path.endsWith('.json'))
    return 'rules are functions, so they need a JavaScript module, such as rules.mjs.';
  // Node keeps the place of a module's syntax error to itself.
  return error instanceof SyntaxError ? `${message}. Run it with node to see where.` : message;
}

/** Runs the module in the server's own process. Gives the settings `rules` and `facts`. */
export async function readRulesFile(path: unknown): Promise<Settings> {
  if (typeof path !== 'string' || path === '')
    throw new CommandError('The setting rules must be the path of a module, such as rules.js.');
  const bytes = await readFile(path).catch((error: unknown) => {
    throw systemFailure(`Cannot read the rules ${path}`, error);
  });
  // Node would read another encoding with no error, and a rule would then compare other text.
  if (!isUtf8(bytes) || bytes.subarray(0, 4).includes(0))
    throw new CommandError(`The rules ${path} are not in UTF-8. Save the file as that.`);
  let module: Settings;
  try {
    module = await import(pathToFileURL(path).href);
  } catch (error) {
    throw new CommandError(`The rules ${path} did not load: ${reasonOf(error, path)}`);
  }
  // As a compiler writes `export default` in CommonJS.
  if (isRecord(module.default) && module.default.__esModule) module = module.default;
  if (isRecord(module.default)) {
    // In CommonJS the facts are among the rules. The rules of a map named "facts" have no `of`.
    const { facts: inner, ...others } = module.default;
    if (isRecord(inner) && 'of' in inner) return { rules: others, facts: inner };
    const { facts } = module;
    return { rules: module.default, ...(facts !== inner && facts !== undefined && { facts }) };
  }
  throw new CommandError(
    `${path} must have the rules as its default export, as in: export default { todos: { read, write } }`,
  );
}
