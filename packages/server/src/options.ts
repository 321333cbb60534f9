import { BlockList, isIP } from 'node:net';
import { SojournError } from '@sojourn/serializer';
import { DEFAULT_LIMITS, type Limits } from './limits.js';

export type LogLevel = 'silent' | 'error' | 'warn' | 'info' | 'debug';
export type LogFormat = 'json' | 'pretty';

/** Rights on one map, or on every map whose name starts with `prefix`. */
export type Grant = ({ map: string; prefix?: undefined } | { prefix: string; map?: undefined }) & {
  read?: boolean;
  write?: boolean;
  /** To send functions, and to store values that hold closures. */
  run?: boolean;
};

export interface Token {
  token: string;
  /** Stands for the token in the log. */
  name?: string;
  grants: readonly Grant[];
}

export interface ServerOptions {
  /** Default `127.0.0.1`. */
  host?: string | undefined;
  /** Default 7420. 0 picks a free one. */
  port?: number | undefined;
  /** A folder, `memory`, or a Redis URL. Default `./sojourn-data`. */
  store?: string | undefined;
  /** Starts every key in Redis. Default `sojourn`. */
  redisPrefix?: string | undefined;
  /** A plain string may do everything. With no tokens, so may anyone who connects. */
  tokens?: readonly (string | Token)[] | undefined;
  /** Allows a `host` beyond loopback with no tokens. */
  allowAnonymous?: boolean | undefined;
  /** The web origins whose pages may connect, or `*`. */
  allowedOrigins?: readonly string[] | undefined;
  /** In PEM. */
  tls?: { cert: string; key: string } | undefined;
  /** A file to which all code that the server sees is added. */
  recordCode?: string | undefined;
  /** A file as `recordCode` writes it. No other code runs. */
  allowCode?: string | undefined;
  /** Default `warn`. */
  logLevel?: LogLevel | undefined;
  /** Default `pretty` on a terminal, and otherwise `json`. */
  logFormat?: LogFormat | undefined;
  /** A visitor that takes this long is logged with its source. Default 250. */
  slowVisitorMs?: number | undefined;
  limits?: Partial<Limits> | undefined;
}

type Unset = 'tls' | 'recordCode' | 'allowCode';
export type Settings = Pick<ServerOptions, Unset> & {
  [Name in Exclude<keyof ServerOptions, Unset | 'limits'>]-?: NonNullable<ServerOptions[Name]>;
} & { limits: Limits };

/** Throws if the value at `path` is wrong. No message shows a value: it could be a token. */
type Rule = (value: unknown, path: string) => void;

function invalid(message: string): SojournError {
  return new SojournError('INVALID_ARGUMENT', message);
}

function rule(expectation: string, holds: (value: unknown) => boolean): Rule {
  return (value, path) => {
    if (!holds(value)) throw invalid(`The option ${path} must be ${expectation}.`);
  };
}

function whole(min: number, max: number): Rule {
  return rule(`a whole number from ${min} to ${max}`, (value) => {
    return Number.isInteger(value) && (value as number) >= min && (value as number) <= max;
  });
}

function oneOf(...choices: string[]): Rule {
  return rule(`one of ${choices.join(', ')}`, (value) => choices.includes(value as string));
}

function list(item: Rule): Rule {
  return (value, path) => {
    rule('an array', Array.isArray)(value, path);
    for (const [index, each] of (value as unknown[]).entries()) item(each, `${path}[${index}]`);
  };
}

function record(fields: Record<string, Rule>, required: string[] = []): Rule {
  return (value, path) => {
    rule('an object', () => typeof value === 'object' && value !== null && !Array.isArray(value))(
      value,
      path,
    );
    const given = value as Record<string, unknown>;
    const at = (name: string): string => (path === '' ? name : `${path}.${name}`);
    for (const name of new Set([...Object.keys(given), ...required])) {
      if (!Object.hasOwn(fields, name)) {
        throw invalid(
          `There is no option ${JSON.stringify(at(name))}. Known: ${Object.keys(fields).join(', ')}.`,
        );
      }
      if (given[name] !== undefined || required.includes(name))
        fields[name]?.(given[name], at(name));
    }
  };
}

const anyText = rule('a string', (value) => typeof value === 'string');
const text = rule(
  'a string that is not empty',
  (value) => typeof value === 'string' && value !== '',
);
const flag = rule('true or false', (value) => typeof value === 'boolean');
const origin = rule('"*" or an origin such as https://app.example.com, with no path', (value) => {
  return (
    value === '*' || (typeof value === 'string' && /^[a-z][a-z\d+.-]*:\/\/[^/\sA-Z*]+$/.test(value))
  );
});

const grant: Rule = (value, path) => {
  record({ map: anyText, prefix: anyText, read: flag, write: flag, run: flag })(value, path);
  const { map, prefix } = value as Grant;
  if ((map === undefined) === (prefix === undefined)) {
    throw invalid(`The option ${path} needs either map or prefix. The prefix "" is every map.`);
  }
};
const token: Rule = (value, path) => {
  if (typeof value === 'string') text(value, path);
  else record({ token: text, name: text, grants: list(grant) }, ['token', 'grants'])(value, path);
};

/** Past these a timer, a string or the stack would give out before the limit did. */
const CEILINGS: Partial<Limits> = {
  valueBytes: 2 ** 27,
  transactionBytes: 2 ** 28,
  codeBytes: 2 ** 27,
  nesting: 1000,
  callMs: 2 ** 30,
  queryMs: 2 ** 30,
  drainMs: 2 ** 30,
  slowProcesses: 256,
};
const FLOORS: Partial<Limits> = { visitorMemoryBytes: 2 ** 24 };

const limitRules = (Object.keys(DEFAULT_LIMITS) as (keyof Limits)[]).map((name) => {
  return [name, whole(FLOORS[name] ?? 1, CEILINGS[name] ?? Number.MAX_SAFE_INTEGER)];
});

const OPTION_RULES: Record<keyof ServerOptions, Rule> = {
  host: text,
  port: whole(0, 65_535),
  store: text,
  redisPrefix: text,
  tokens: list(token),
  allowAnonymous: flag,
  allowedOrigins: list(origin),
  tls: record({ cert: text, key: text }, ['cert', 'key']),
  recordCode: text,
  allowCode: text,
  logLevel: oneOf('silent', 'error', 'warn', 'info', 'debug'),
  logFormat: oneOf('json', 'pretty'),
  slowVisitorMs: whole(1, Number.MAX_SAFE_INTEGER),
  limits: record(Object.fromEntries(limitRules)),
};

function isLoopback(host: string): boolean {
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  const family = isIP(host);
  return (
    host === 'localhost' || (family !== 0 && loopback.check(host, family === 6 ? 'ipv6' : 'ipv4'))
  );
}

function withoutUndefined<Fields extends object>(fields: Fields | undefined): object {
  return Object.fromEntries(
    Object.entries(fields ?? {}).filter(([, value]) => value !== undefined),
  );
}

export function resolveOptions(options: ServerOptions): Settings {
  record(OPTION_RULES)(options, '');
  const settings: Settings = {
    host: '127.0.0.1',
    port: 7420,
    store: './sojourn-data',
    redisPrefix: 'sojourn',
    tokens: [],
    allowAnonymous: false,
    allowedOrigins: [],
    logLevel: 'warn',
    logFormat: process.stderr.isTTY ? 'pretty' : 'json',
    slowVisitorMs: 250,
    ...withoutUndefined(options),
    limits: { ...DEFAULT_LIMITS, ...withoutUndefined(options.limits) },
  };
  const secrets = settings.tokens.map((entry) => (typeof entry === 'string' ? entry : entry.token));
  const repeated = secrets.findIndex((secret, index) => secrets.indexOf(secret) !== index);
  if (repeated !== -1)
    throw invalid(`The option tokens[${repeated}] repeats an earlier token. Merge their grants.`);
  if (secrets.length === 0 && !settings.allowAnonymous && !isLoopback(settings.host)) {
    throw invalid(
      `With no token, anyone who can reach ${settings.host} could run code here and read all data. ` +
        'Set --token, or pass --allow-anonymous (allowAnonymous) on a network that you trust.',
    );
  }
  return settings;
}
