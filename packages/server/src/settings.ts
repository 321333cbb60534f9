// Checks the options of a server, and fills in their defaults.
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
import { DEFAULT_LIMITS, defaultLimits, type Limits, MIN_MEMORY_BYTES } from './base/limits.js';
import type { ServerOptions, Settings } from './base/options.js';
import { isLoopback, refuseExposure } from './exposure.js';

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
const FLOORS: Partial<Limits> = { memoryBytes: MIN_MEMORY_BYTES, visitorMemoryBytes: 2 ** 24 };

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
  facts: record({ maps: list(NAME), of: FUNCTION }, { required: ['maps', 'of'] }),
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
    limits: { ...defaultLimits(options.limits?.memoryBytes), ...withoutUndefined(options.limits) },
  };
  const secrets = settings.tokens.map((entry) => (typeof entry === 'string' ? entry : entry.token));
  const repeated = secrets.findIndex((secret, index) => secrets.indexOf(secret) !== index);
  if (repeated !== -1)
    throw invalid(`The option tokens[${repeated}] repeats an earlier token. Merge their grants.`);
  if (settings.auth === undefined && (options.rules ?? options.facts) !== undefined) {
    throw invalid(
      'Rules bind only signed-in users, and with no auth nobody signs in. ' +
        'Set --jwks-url or --jwt-secret (auth).',
    );
  }
  refuseExposure(settings);
  return settings;
}
