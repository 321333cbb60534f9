import { ERROR_CODES, SojournError } from '../errors.js';
import { type ClientMessage, Down, type ServerMessage, Up } from './messages.js';

type Check = (value: unknown) => boolean;

const text: Check = (value) => typeof value === 'string';
const flag: Check = (value) => typeof value === 'boolean';
const bytes: Check = (value) => value instanceof Uint8Array;
const count: Check = (value) => Number.isSafeInteger(value) && (value as number) >= 0;
const anything: Check = () => true;

function optional(check: Check): Check {
  return (value) => value === null || check(value);
}

const OMISSIBLE = new WeakSet<Check>();

/** For a last field that may be left out. */
function omissible(check: Check): Check {
  const orAbsent: Check = (value) => value === undefined || check(value);
  OMISSIBLE.add(orAbsent);
  return orAbsent;
}

function oneOf(...allowed: readonly unknown[]): Check {
  return (value) => allowed.includes(value);
}

function either(...checks: Check[]): Check {
  return (value) => checks.some((check) => check(value));
}

function list(check: Check): Check {
  return (value) => Array.isArray(value) && value.every(check);
}

function tuple(...checks: Check[]): Check {
  const { length } = checks.filter((check) => !OMISSIBLE.has(check));
  return (value) => {
    if (!Array.isArray(value) || value.length < length || value.length > checks.length)
      return false;
    for (let index = 0; index < checks.length; index++) {
      if (!(checks[index] as Check)(value[index])) return false;
    }
    return true;
  };
}

const visitor: Check = (value) =>
  Array.isArray(value) &&
  value.length >= 2 &&
  value.every((item, index) => (index === 0 ? item === null || bytes(item) : count(item)));

const stage = either(
  tuple(oneOf('filter', 'map', 'flatMap', 'sort'), visitor),
  tuple(oneOf('skip', 'limit'), count),
  tuple(oneOf('distinct')),
  tuple(oneOf('group'), visitor, visitor, bytes),
);
const terminal = either(
  tuple(oneOf('toArray', 'first', 'count', 'entries', 'explain')),
  tuple(oneOf('page'), count, optional(text)),
  tuple(oneOf('keys'), optional(text), flag),
  tuple(oneOf('sum', 'average', 'min', 'max', 'groupBy'), visitor),
  tuple(oneOf('reduce'), visitor, bytes),
  tuple(oneOf('groupReduce'), visitor, visitor, bytes),
);
const indexRange = tuple(text, optional(bytes), optional(bytes), optional(bytes));
const range = tuple(optional(text), optional(text), optional(text), flag, omissible(indexRange));
const pipeline = [count, text, range, list(stage)];
const transaction = [count, list(text), either(oneOf('one', 'array'), list(text)), visitor];
const entries = list(tuple(text, bytes, count));
const error = tuple(oneOf(...ERROR_CODES), text, optional(bytes));
const payload = optional(either(bytes, flag, count, list(optional(bytes)), list(text)));

function byTag<Name extends string>(
  tags: Record<Name, number>,
  fields: Record<Name, Check[]>,
): Map<unknown, Check> {
  const names = Object.keys(tags) as Name[];
  return new Map(names.map((name) => [tags[name], tuple(anything, ...fields[name])]));
}

const CLIENT_SHAPES = byTag(Up, {
  Hello: [count, text, count, optional(text), omissible(flag)],
  Ping: [],
  Define: [count, text, text, list(text)],
  Forget: [count],
  Floor: [count],
  Resent: [count, count],
  Cancel: [count],
  Credit: [count, count],
  Renew: [text],
  Locale: [text, text],
  Maps: [count],
  CatchUp: [count],
  Get: [count, text, text],
  GetMany: [count, text, list(text)],
  Has: [count, text, text],
  Size: [count, text],
  ApplyToKey: [count, text, text, visitor],
  Query: [...pipeline, terminal],
  Set: [count, text, text, bytes, count],
  SetMany: [count, text, entries, count, omissible(flag)],
  Ttl: [count, text, text],
  SetIfAbsent: [count, text, text, bytes, count],
  SetKeepingTtl: [count, text, text, bytes],
  Expire: [count, text, text, count],
  ChangeEach: [...pipeline, list(text), optional(visitor)],
  Indexes: [count, text],
  TryEntries: [count, text, entries, list(bytes), flag, omissible(flag)],
  CreateIndex: [count, text, text, visitor, flag, flag, flag],
  DropIndex: [count, text, text],
  Triggers: [count, text],
  SetTrigger: [
    count,
    text,
    text,
    list(text),
    either(oneOf('array'), list(text)),
    visitor,
    omissible(tuple(optional(tuple(text, text)), flag)),
  ],
  DropTrigger: [count, text, text],
  Delete: [count, text, text],
  Clear: [count, text, omissible(flag)],
  UpdateKey: [
    count,
    text,
    text,
    visitor,
    optional(bytes),
    optional(visitor),
    omissible(tuple(count, flag)),
  ],
  ApplyTo: transaction,
  Update: transaction,
  View: transaction,
  Stream: pipeline,
  Subscribe: [...pipeline, flag, optional(text)],
  Watch: [...pipeline, terminal],
  Dump: [count, optional(list(text))],
});

const SERVER_SHAPES = byTag(Down, {
  Welcome: [count, text, list(tuple(text, count)), omissible(tuple(text, count))],
  Refused: [error, omissible(text)],
  Renewed: [count, optional(text)],
  Pong: [],
  Part: [bytes, flag],
  Goodbye: [],
  Result: [count, payload],
  Failure: [count, error],
  Log: [count, list(tuple(oneOf('log', 'info', 'warn', 'error', 'debug'), text))],
  Items: [count, count, list(bytes)],
  Patch: [count, count, list(either(bytes, tuple(count, count)))],
  Changes: [count, count, list(tuple(text, text, optional(bytes), optional(bytes)))],
  Ready: [count, text],
  Progress: [count, text],
  Entries: [count, count, text, entries],
  Definitions: [count, count, text, list(bytes), omissible(list(bytes))],
});

function checkShape(shapes: Map<unknown, Check>, message: unknown): void {
  const tag: unknown = Array.isArray(message) ? message[0] : undefined;
  if (shapes.get(tag)?.(message)) return;
  const fault = shapes.has(tag) ? `of type ${tag} has the wrong fields` : 'has no known type';
  throw new SojournError('INVALID_ARGUMENT', `A message ${fault}. See docs/protocol.md.`);
}

export function checkClientMessage(message: unknown): asserts message is ClientMessage {
  checkShape(CLIENT_SHAPES, message);
}

export function checkServerMessage(message: unknown): asserts message is ServerMessage {
  checkShape(SERVER_SHAPES, message);
}
