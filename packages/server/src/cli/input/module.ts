import { isUtf8 } from 'node:buffer';
import { readFile } from 'node:fs/promises';
import { pathToFileURL } from 'node:url';
import { CommandError, systemFailure } from '../failure.js';

function reasonOf(error: unknown, path: string): string {
  const { code, message = String(error) } = Object(error) as NodeJS.ErrnoException;
  const isUnknown = code === 'ERR_UNKNOWN_FILE_EXTENSION';
  if (isUnknown && /\.[cm]?ts"/.test(message))
    return 'this Node does not run TypeScript. Compile it, or use Node 22.18 or later.';
  if (isUnknown || path.endsWith('.json'))
    return 'it must hold functions, and they need a JavaScript module, such as a file that ends in .mjs.';
  // Node keeps the place of a module's syntax error to itself.
  return error instanceof SyntaxError ? `${message}. Run it with node to see where.` : message;
}

/** Runs a user's module in this process, and gives its exports. `what` is as in "the rules". */
export async function loadModule(path: string, what: string): Promise<Record<string, unknown>> {
  const bytes = await readFile(path).catch((error: unknown) => {
    throw systemFailure(`Cannot read ${what} ${path}`, error);
  });
  // Node would read another encoding with no error, and a function would then hold other text.
  if (!isUtf8(bytes) || bytes.subarray(0, 4).includes(0))
    throw new CommandError(
      `Cannot read ${what} ${path}: it is not in UTF-8. Save the file as that.`,
    );
  try {
    const module = await import(pathToFileURL(path).href);
    // As a compiler writes `export default` in CommonJS.
    return module.default?.__esModule ? module.default : module;
  } catch (error) {
    const lead = what.replace(/^t/, 'T');
    throw new CommandError(`${lead} ${path} did not load: ${reasonOf(error, path)}`);
  }
}
