import { CommandError } from '../failure.js';
import { loadModule } from '../input/module.js';
import { isRecord, type Settings } from './record.js';

/** Runs the module in the server's own process. Gives the settings `rules` and `facts`. */
export async function readRulesFile(path: unknown): Promise<Settings> {
  if (typeof path !== 'string' || path === '')
    throw new CommandError('The setting rules must be the path of a module, such as rules.js.');
  const module = await loadModule(path, 'the rules');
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
