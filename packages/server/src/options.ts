import {
  checkSetting,
  either,
  FLAG,
  FUNCTION,
  invalid,
  list,
  oneOf,
  type Rule,
  record,
  TEXT,
  table,
  whole,
} from '@sojourn/serializer/arguments';
import { isLoopback, refuseExposure } from './exposure.js';
import { DEFAULT_LIMITS, type Limits } from './limits.js';
import type { MapRules, TypedMapRules } from './rules/types.js';

export type LogLevel = 'silent' | 'error' | 'warn' | 'info' | 'debug';
export type LogFormat = 'json' | 'pretty';
export type Confine = 'auto' | 'require' | 'off';

/** Rights on one map, or on every map whose name starts with `prefix`. */
export type Grant = ({ map: string; prefix?: undefined } | { prefix: string; map?: undefined }) & {
  read?: boolean;
  write?: boolean;
  /** To send functions, and to store values that hold closures. */
  run?: boolean;
};

/** For all the connections of a token together. */
export interface AccountLimits {
  connections?: number | undefined;
  callsInFlight?: number | undefined;
  subscriptions?: number | undefined;
}

/** A package or a file, as in an `import`: from the working folder, or from `folder`. */
export type Library = string | { module: string; folder: string };

export interface Token {
  token: string;
  /** Stands for the token in the log. */
  name?: string;
  grants: readonly Grant[];
  limits?: AccountLimits | undefined;
}

type ClaimValue = string | number | boolean;

/** How the JWTs of signed-in users are verified: with a shared secret, or with a provider's keys. */
export type Auth = (
  | { secret: string; jwksUrl?: undefined }
  | { jwksUrl: string; secret?: undefined }
) & {
  /** What the claim `iss` must be, or one of these. Required with `jwksUrl`. */
  issuer?: string | readonly string[] | undefined;
  /** What the claim `aud` must hold, or one of these. Without it, a token must have no `aud`. */
  audience?: string | readonly string[] | undefined;
  /** What other claims must be or hold, or one of a list. With `jwksUrl`, this or `audience` is required. */
  claims?: Readonly<Record<string, ClaimValue | readonly ClaimValue[]>> | undefined;
  /** Lets them send functions that only the sandbox can run. */
  anyCode?: boolean | undefined;
};

export interface ServerOptions {
  /** Default `127.0.0.1`. */
  host?: string | undefined;
  /** Default 7420. 0 picks a free one. */
  port?: number | undefined;
  /** A folder, `memory`, or a Redis URL. Default `./sojourn-data`. */
  store?: string | undefined;
  /** Starts every key in Redis. Default `sojourn`. */
  redisPrefix?: string | undefined;
  /** On Redis Cluster, new maps whose names start with one of these share a slot. */
  colocate?: readonly string[] | undefined;
  /** A plain string may do everything. With no tokens and no `auth`, so may anyone who connects. */
  tokens?: readonly (string | Token)[] | undefined;
  /** Signs in the holder of any other token, if that is a valid JWT. */
  auth?: Auth | undefined;
  /** What signed-in users may do, by a map's name or a pattern with `*`. Nothing else is allowed. */
  rules?: Readonly<Record<string, MapRules | TypedMapRules>> | undefined;
  /** Allows a `host` beyond loopback, or the origin `*`, with no tokens. */
  allowAnonymous?: boolean | undefined;
  /** Allows tokens on a `host` beyond loopback with no `tls`, as behind a proxy that ends TLS. */
  allowPlaintext?: boolean | undefined;
  /** The web origins whose pages may connect, or `*`. */
  allowedOrigins?: readonly string[] | undefined;
  /** In PEM. */
  tls?: { cert: string; key: string } | undefined;
  /** A file to which all code that the server sees is added. */
  recordCode?: string | undefined;
  /** A file as `recordCode` writes it. No other code runs. */
  allowCode?: string | undefined;
  /** What visitors may capture, by the names that clients give to `registerLibrary`. */
  libraries?: Readonly<Record<string, Library>> | undefined;
  /** Default true. With false, every function runs in the sandbox. */
  interpreter?: boolean | undefined;
  /**
   * Whether the operating system confines the sandbox's processes, which takes Linux and bubblewrap.
   * The default, `auto`, goes on without it where it is not available, and `require` refuses to start.
   */
  confine?: Confine | undefined;
  /** Default `warn`. */
  logLevel?: LogLevel | undefined;
  /** Default `pretty` on a terminal, and otherwise `json`. */
  logFormat?: LogFormat | undefined;
  /** A visitor that takes this long is logged with its source. Default 250. */
  slowVisitorMs?: number | undefined;
  limits?: Partial<Limits> | undefined;
}

type Unset = 'auth' | 'tls' | 'recordCode' | 'allowCode';
export type Settings = Pick<ServerOptions, Unset> & {
  [Name in Exclude<keyof ServerOptions, Unset | 'limits'>]-?: NonNullable<ServerOptions[Name]>;
} & { limits: Limits };

const NAME: Rule = ['a string that is not empty', (value) => TEXT[1](value) && value !== ''];
const POSITIVE = whole(1, Number.MAX_SAFE_INTEGER);
const ORIGIN: Rule = [
  '"*" or an origin such as https://app.example.com, with no path',
  (value) =>
    value === '*' ||
    (typeof value === 'string' && /^[a-z][a-z\d+.-]*:\/\/[^/\sA-Z*]+$/.test(value)),
];

const GRANT = record(
  { map: TEXT, prefix: TEXT, read: FLAG, write: FLAG, run: FLAG },
  { alternatives: ['map', 'prefix', 'The prefix "" is every map.'] },
);
const ACCOUNT_LIMITS = record({
  connections: POSITIVE,
  callsInFlight: POSITIVE,
  subscriptions: POSITIVE,
});
const TOKEN = record(
  { token: NAME, name: NAME, grants: list(GRANT), limits: ACCOUNT_LIMITS },
  { required: ['token', 'grants'] },
);

const JWKS_URL: Rule = [
  'an https:// URL, or an http:// one on loopback',
  (value) => {
    const url = typeof value === 'string' && URL.canParse(value) ? new URL(value) : undefined;
    if (url === undefined || url.username || url.password) return false;
    const isLocal = url.protocol === 'http:' && isLoopback(url.hostname.replace(/^\[|\]$/g, ''));
    return isLocal || url.protocol === 'https:';
  },
];
const SECRET: Rule = [
  "a shared secret. For a public key, give the provider's jwksUrl",
  (value) => typeof value === 'string' && value !== '' && !value.includes('-----BEGIN'),
];
const CLAIM_VALUE: Rule = [
  'a string that is not empty, a number or a boolean',
  (value) => NAME[1](value) || typeof value === 'number' || typeof value === 'boolean',
];
const AUTH = record(
  {
    secret: SECRET,
    jwksUrl: JWKS_URL,
    issuer: either(NAME, list(NAME)),
    audience: either(NAME, list(NAME)),
    claims: table(either(CLAIM_VALUE, list(CLAIM_VALUE))),
    anyCode: FLAG,
  },
  { alternatives: ['secret', 'jwksUrl', 'The flags are --jwt-secret and --jwks-url.'] },
);
const LIBRARY = record({ module: NAME, folder: NAME }, { required: ['module', 'folder'] });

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
  host: NAME,
  port: whole(0, 65_535),
  store: NAME,
  redisPrefix: NAME,
  colocate: list(TEXT),
  tokens: list(either(NAME, TOKEN)),
  auth: AUTH,
  rules: table(record({ read: FUNCTION, write: FUNCTION })),
  allowAnonymous: FLAG,
  allowPlaintext: FLAG,
  allowedOrigins: list(ORIGIN),
  tls: record({ cert: NAME, key: NAME }, { required: ['cert', 'key'] }),
  recordCode: NAME,
  allowCode: NAME,
  libraries: table(either(NAME, LIBRARY)),
  interpreter: FLAG,
  confine: oneOf('auto', 'require', 'off'),
  logLevel: oneOf('silent', 'error', 'warn', 'info', 'debug'),
  logFormat: oneOf('json', 'pretty'),
  slowVisitorMs: POSITIVE,
  limits: record(Object.fromEntries(limitRules)),
};

function withoutUndefined<Fields extends object>(fields: Fields | undefined): object {
  return Object.fromEntries(
    Object.entries(fields ?? {}).filter(([, value]) => value !== undefined),
  );
}

export function resolveOptions(options: ServerOptions): Settings {
  checkSetting('', options, record(OPTION_RULES));
  const settings: Settings = {
    host: '127.0.0.1',
    port: 7420,
    store: './sojourn-data',
    redisPrefix: 'sojourn',
    colocate: [],
    tokens: [],
    rules: {},
    allowAnonymous: false,
    allowPlaintext: false,
    allowedOrigins: [],
    libraries: {},
    interpreter: true,
    confine: 'auto',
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
  if (settings.auth === undefined && options.rules !== undefined) {
    throw invalid(
      'Rules bind only signed-in users, and with no auth nobody signs in. ' +
        'Set --jwks-url or --jwt-secret (auth).',
    );
  }
  refuseExposure(settings);
  return settings;
}
