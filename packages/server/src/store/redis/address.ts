import { SojournError } from '@sojourn/serializer';

export interface Endpoint {
  readonly host: string;
  readonly port: number;
  /** What a node of a cluster announces as its name, besides `host`. */
  readonly hostname?: string | undefined;
}

/** What follows the `?`. The first three are paths of PEM files. */
interface Parameters {
  ca?: string;
  cert?: string;
  key?: string;
  /** Writes are acknowledged by the primary alone. */
  ignoresReplicas?: boolean;
  /** A node is used although its settings can lose acknowledged writes. */
  ignoresDurability?: boolean;
}

export interface Address extends Readonly<Parameters> {
  readonly cluster: boolean;
  readonly tls: boolean;
  readonly seeds: readonly Endpoint[];
  readonly username: string;
  readonly password: string;
  readonly database: number;
}

const ADDRESS =
  /^redis(s?)(\+cluster)?:\/\/(?:([^:]*)(?::(.*))?@)?([^@/?]+)(?:\/(\d*))?(?:\?([^@]*))?$/is;
const ENDPOINT = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::(\d+))?$/i;

export function nameOf({ host, port }: Endpoint): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** No message repeats any of `location`: in a malformed one, any part could be the password. */
export function parseAddress(location: string): Address {
  // A password may hold a bare @, so one in a path would send the password to the wrong host.
  if (/\?(ca|cert|key|replicas|durability)=.*@/s.test(location)) {
    throw malformed('has an @ in a parameter (write it as %40)');
  }
  const match = ADDRESS.exec(location.trim());
  if (!match) throw malformed('is malformed');
  const [, tls, cluster, username = '', password = '', hosts = '', database, query] = match;
  const seeds = hosts.split(',').map(parseEndpoint);
  if (!cluster && seeds.length > 1) throw malformed('has several hosts, but is not a cluster');
  if (cluster && Number(database) > 0) throw malformed('has a database, but a cluster has only 0');
  if (username && !password) throw malformed('has a user, but no password after a colon');
  return {
    cluster: Boolean(cluster),
    tls: Boolean(tls),
    seeds,
    username: unescaped(username),
    password: unescaped(password),
    database: Number(database ?? 0),
    ...parseParameters(query ?? '', Boolean(tls)),
  };
}

function parseParameters(query: string, tls: boolean): Parameters {
  const parameters: Parameters = {};
  for (const pair of query.split('&').filter(Boolean)) {
    const [, name, path = ''] = /^(ca|cert|key)=(.+)$/s.exec(pair) ?? [];
    if (pair === 'replicas=ignore') parameters.ignoresReplicas = true;
    else if (pair === 'durability=ignore') parameters.ignoresDurability = true;
    else if (name === undefined) {
      throw malformed(
        'has an unknown parameter after its host or port ' +
          '(it takes ca=FILE, cert=FILE, key=FILE, replicas=ignore and durability=ignore)',
      );
    } else if (!tls) throw malformed(`has ${name}=, but does not use TLS`);
    else if (name in parameters) throw malformed(`has ${name}= twice`);
    else parameters[name as 'ca' | 'cert' | 'key'] = unescaped(path);
  }
  if ((parameters.cert === undefined) !== (parameters.key === undefined)) {
    throw malformed('has only one of cert= and key=, and a client certificate needs both');
  }
  return parameters;
}

function parseEndpoint(text: string): Endpoint {
  const match = ENDPOINT.exec(text.trim());
  const port = Number(match?.[3] ?? 6379);
  if (!match || port < 1 || port > 65535) throw malformed('has a malformed host or port');
  return { host: (match[1] ?? match[2]) as string, port };
}

function unescaped(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw malformed('has a % that starts no escape (a percent sign is %25)');
  }
}

function malformed(problem: string): SojournError {
  return new SojournError(
    'INVALID_ARGUMENT',
    `The Redis address ${problem}. Write redis://[[user]:password@]host[:port][/database] or ` +
      'redis+cluster://[[user]:password@]host:port,host:port, with rediss for TLS.',
  );
}
