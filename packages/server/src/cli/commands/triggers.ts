import { quote } from '../../base/escape.js';
import { type ClientOptions, withClient } from '../connection.js';
import { CommandError } from '../failure.js';
import { Functions, type TextFunction, type VisitorOptions } from '../functions.js';
import { loadModule } from '../input/module.js';
import { Printer } from '../output/printer.js';

export async function list(map: string, options: ClientOptions): Promise<void> {
  const triggers = await withClient(options, (db) => db.map(map).triggers());
  await new Printer(options).rows(triggers.map((value) => ({ value })));
}

/** Pairs of the field under which the trigger gets a map, and the map's name. */
function fieldsOf(maps: unknown, path: string): [string, string][] {
  const fields = Array.isArray(maps)
    ? maps.map((name) => [name, name])
    : Object.entries(typeof maps === 'object' && maps !== null ? maps : { maps: null });
  if (fields.every(([, name]) => typeof name === 'string')) return fields as [string, string][];
  throw new CommandError(
    `The export maps of ${path} must name maps, as ['issues', 'activity'] or { log: 'audit/log' } does.`,
  );
}

export async function set(
  map: string,
  name: string,
  path: string,
  options: VisitorOptions,
): Promise<void> {
  if (path === '-') throw new CommandError('A trigger is run as a module, so it needs a file.');
  const module = await loadModule(path, 'the trigger');
  // CommonJS gives one export: the function with the maps as its property, or an object with both.
  const exported = typeof module.default === 'object' ? Object(module.default) : module;
  const { default: given, maps = Object(given).maps } = exported;
  if (typeof given !== 'function') {
    throw new CommandError(
      `${path} must have the trigger as its default export, as in: export default ({ after }) => { ... }`,
    );
  }
  if (maps === undefined && given.length > 1) {
    throw new CommandError(
      `The trigger in ${path} takes maps, and the file names none. Add them, as in: export const maps = ['activity']`,
    );
  }
  const fields = fieldsOf(maps ?? [], path);
  const advice = `If it is from ${path}, export closure(trigger, () => ({ name })).`;
  const trigger = new Functions(options).close(given as TextFunction, advice);
  if (trigger === given && options.capture !== undefined)
    throw new CommandError(
      `${path} exports a closure, so declare the captures there, and drop --capture.`,
    );
  await withClient(options, (db) => {
    const named = Object.fromEntries(fields.map(([field, each]) => [field, db.map(each)]));
    return db.map(map).setTrigger(name, named, trigger);
  });
  await new Printer(options).value(
    { name, maps: fields.map(([, each]) => each) },
    () => `The trigger ${quote(name)} is set.`,
  );
}

export async function drop(map: string, name: string, options: ClientOptions): Promise<void> {
  const dropped = await withClient(options, (db) => db.map(map).dropTrigger(name));
  await new Printer(options).value(dropped, () => (dropped ? 'Dropped.' : 'No such trigger.'));
}
