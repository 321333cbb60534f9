import { quote } from '../../base/escape.js';
import { type ClientOptions, withClient } from '../connection.js';
import { CommandError, Exit } from '../failure.js';
import { Functions, jsonArgument, type VisitorOptions } from '../functions.js';
import { withInput } from '../input/file.js';
import { parseJson } from '../input/json.js';
import { readText } from '../input/text.js';
import { Printer } from '../output/printer.js';

function notFound(map: string, key: string): CommandError {
  return new CommandError(`The map ${quote(map)} has no key ${quote(key)}.`, Exit.NotFound);
}

export async function maps(options: ClientOptions): Promise<void> {
  const rows = await withClient(options, async (db) =>
    Promise.all(
      (await db.maps()).map(async (name) => ({ value: { name, size: await db.map(name).size() } })),
    ),
  );
  await new Printer(options).rows(rows);
}

export async function get(map: string, key: string, options: ClientOptions): Promise<void> {
  const value = await withClient(options, (db) => db.map(map).get(key));
  if (value === undefined) throw notFound(map, key);
  await new Printer(options).value(value);
}

async function readValue(argument: string, isText: boolean): Promise<unknown> {
  if (argument !== '-') {
    return isText ? argument : jsonArgument(argument, 'The value', ' --text stores it as it is.');
  }
  return withInput('-', async (file) => {
    if (isText) return new TextDecoder().decode(await file.read(0, file.size));
    return parseJson(await readText(file));
  });
}

export async function set(
  map: string,
  key: string,
  argument: string,
  options: ClientOptions & { text?: boolean; ttl?: number; keepTtl?: boolean; ifAbsent?: boolean },
): Promise<void> {
  const value = await readValue(argument, options.text === true);
  const { ttl: ttlMs, keepTtl } = options;
  if (!options.ifAbsent)
    return withClient(options, (db) => db.map(map).set(key, value, { ttlMs, keepTtl }));
  const wrote = await withClient(options, (db) => db.map(map).setIfAbsent(key, value, { ttlMs }));
  await new Printer(options).value(wrote, () => (wrote ? 'Stored.' : 'The key is there already.'));
}

export async function ttl(map: string, key: string, options: ClientOptions): Promise<void> {
  const ms = await withClient(options, (db) => db.map(map).ttl(key));
  if (ms === undefined) throw notFound(map, key);
  const readable = (): string =>
    ms === null
      ? 'It does not expire.'
      : `${ms} ms, until ${new Date(Math.min(Date.now() + ms, 8.64e15)).toISOString()}`;
  await new Printer(options).value(ms, readable);
}

export async function expire(
  map: string,
  key: string,
  ttlMs: number | null,
  options: ClientOptions,
): Promise<void> {
  if (!(await withClient(options, (db) => db.map(map).expire(key, ttlMs))))
    throw notFound(map, key);
}

export async function remove(map: string, key: string, options: ClientOptions): Promise<void> {
  const deleted = await withClient(options, (db) => db.map(map).delete(key));
  await new Printer(options).value(deleted, () => (deleted ? 'Deleted.' : 'No such key.'));
}

export async function apply(
  map: string,
  key: string,
  text: string,
  options: VisitorOptions,
): Promise<void> {
  const visitor = new Functions(options).from(text, 'the function');
  const result = await withClient(options, async (db) => {
    const result: unknown = await db.map(map).applyToKey(key, visitor);
    if (result === undefined && !(await db.map(map).has(key))) throw notFound(map, key);
    return result;
  });
  await new Printer(options).value(result);
}

export async function update(
  map: string,
  key: string,
  text: string,
  options: VisitorOptions & {
    initial?: string;
    returning?: string;
    ttl?: number;
    renewTtl?: boolean;
  },
): Promise<void> {
  const functions = new Functions(options);
  const visitor = functions.from(text, 'the function');
  const { initial, returning, ttl: ttlMs, renewTtl } = options;
  if (renewTtl && ttlMs === undefined) throw new CommandError('--renew-ttl needs --ttl.');
  const settings = {
    ...{ ttlMs, renewTtl },
    ...(initial !== undefined && { initial: jsonArgument(initial, '--initial') }),
    ...(returning !== undefined && { returning: functions.from(returning, '--returning') }),
  };
  const result = await withClient(options, (db) => db.map(map).updateKey(key, visitor, settings));
  await new Printer(options).value(result);
}
