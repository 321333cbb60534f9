import type { Limits } from './limits.js';
import type { Facts, MapRules, TypedFacts, TypedMapRules } from './rule-types.js';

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

type Fields = Record<string, unknown>;

/** `Known` is what `facts` gives, and `Names` are its maps. Both are inferred. */
export interface ServerOptions<Known = unknown, Names extends string = string> {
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
  rules?:
    | Readonly<Record<string, MapRules<Fields, Fields & { facts: NoInfer<Known> }> | TypedMapRules>>
    | undefined;
  /** What the server keeps current about each signed-in user, for the rules. */
  facts?: Facts<Record<Names, Fields>, Known> | TypedFacts | undefined;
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

type Unset = 'auth' | 'facts' | 'tls' | 'recordCode' | 'allowCode';
export type Settings = Pick<ServerOptions, Unset> & {
  [Name in Exclude<keyof ServerOptions, Unset | 'limits'>]-?: NonNullable<ServerOptions[Name]>;
} & { limits: Limits };
