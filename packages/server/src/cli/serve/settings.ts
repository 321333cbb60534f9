import { readFile } from 'node:fs/promises';
import { quote } from '../../base/escape.js';
import { CommandError, systemFailure } from '../failure.js';
import { COUNT, DURATION, parseAmount, SIZE } from '../units.js';
import { isRecord, type Settings } from './record.js';
import { readRulesFile } from './rules-file.js';

export type ServeFlags = Record<string, string | string[] | boolean | undefined>;

const DEFAULTS = { logLevel: 'info' };

/** The flags of one source, and how a message names one of them there. */
interface Source {
  flags: ServeFlags;
  label(flag: string): string;
}

function dashed(flag: string): string {
  return flag.replace(/[A-Z]/g, '-$&').toLowerCase();
}

function variableOf(flag: string): string {
  return `SOJOURN_${dashed(flag).replaceAll('-', '_').toUpperCase()}`;
}

function amount(text: string, name: string, label: string): number {
  const units = name.endsWith('Ms') ? DURATION : name.endsWith('Bytes') ? SIZE : {};
  const number = parseAmount(text, { ...COUNT, ...units });
  if (number !== undefined) return number;
  const names = Object.keys(units).join(', ');
  const form = `a whole number${names && `, alone or with a unit (${names})`}`;
  throw new CommandError(`${label} must be ${form}, not ${quote(text)}.`);
}

function toLimit(setting: string, label: string): [string, number] {
  const [, name, value = ''] = /^(\w+)=(.*)$/.exec(setting) ?? [];
  if (!name) throw new CommandError(`${label} must be name=value, not ${quote(setting)}.`);
  return [name, amount(value, name, `${label} ${name}`)];
}

function toLibrary(setting: string): [name: string, module: string] {
  const [, name = setting, module = setting] = /^([^=]+)=(.*)$/s.exec(setting) ?? [];
  return [name, module];
}

function toClaims(settings: readonly string[], label: string): Record<string, string> {
  const claims = new Map<string, string>();
  for (const setting of settings) {
    const [, name, value] = /^([^=]+)=(.+)$/s.exec(setting) ?? [];
    if (!name || !value)
      throw new CommandError(`${label} must be name=value, not ${quote(setting)}.`);
    if (claims.has(name)) {
      const wayOut = 'To accept several values, list them under auth.claims in the config file.';
      throw new CommandError(`${label} names ${quote(name)} twice. ${wayOut}`);
    }
    claims.set(name, value);
  }
  return Object.fromEntries(claims);
}

function toSwitch(value: string, label: string): boolean {
  if (/^(true|1|false|0)$/i.test(value)) return /^(true|1)$/i.test(value);
  throw new CommandError(`${label} must be true or false, not ${quote(value)}.`);
}

function toList(value: ServeFlags[string]): string[] {
  return Array.isArray(value) ? value : (String(value).match(/[^\s,]+/g) ?? []);
}

type Reader = (value: ServeFlags[string], label: string) => Settings;

/** What each flag sets. Its variable gives the same as text. */
const READERS: Record<string, Reader> = {
  host: (host) => ({ host }),
  port: (port, label) => ({ port: amount(String(port), 'port', label) }),
  store: (store) => ({ store }),
  redisPrefix: (redisPrefix) => ({ redisPrefix }),
  // Never split: these may hold a comma.
  colocate: (prefixes) => ({ colocate: [prefixes].flat() }),
  token: (tokens) => ({ tokens: [tokens].flat() }),
  jwtSecret: (secret) => ({ auth: { secret } }),
  jwksUrl: (jwksUrl) => ({ auth: { jwksUrl } }),
  jwtIssuer: (issuers) => ({ auth: { issuer: [issuers].flat() } }),
  jwtAudience: (audiences) => ({ auth: { audience: [audiences].flat() } }),
  jwtClaim: (claims, label) => ({ auth: { claims: toClaims([claims].flat().map(String), label) } }),
  anyCode: (value, label) => ({ auth: { anyCode: toSwitch(String(value), label) } }),
  rules: (rules) => ({ rules }),
  allowAnonymous: (value, label) => ({ allowAnonymous: toSwitch(String(value), label) }),
  allowPlaintext: (value, label) => ({ allowPlaintext: toSwitch(String(value), label) }),
  allowOrigin: (origins) => ({ allowedOrigins: toList(origins) }),
  tlsCert: (cert) => ({ tls: { cert } }),
  tlsKey: (key) => ({ tls: { key } }),
  recordCode: (recordCode) => ({ recordCode }),
  allowCode: (allowCode) => ({ allowCode }),
  library: (libraries) => ({ libraries: Object.fromEntries(toList(libraries).map(toLibrary)) }),
  interpreter: (value, label) => ({ interpreter: toSwitch(String(value), label) }),
  confine: (confine) => ({ confine }),
  logLevel: (logLevel) => ({ logLevel }),
  logFormat: (logFormat) => ({ logFormat }),
  slowVisitorMs: (ms, label) => ({ slowVisitorMs: amount(String(ms), 'slowVisitorMs', label) }),
  limit: (limits, label) => ({
    limits: Object.fromEntries(toList(limits).map((setting) => toLimit(setting, label))),
  }),
};

// Left empty by a slip, one of these would silently turn a protection off.
const GUARDS = [
  'token',
  'jwtSecret',
  'jwksUrl',
  'jwtIssuer',
  'jwtAudience',
  'jwtClaim',
  'rules',
  'allowCode',
  'tlsCert',
  'tlsKey',
  'confine',
  'config',
];

function fromVariables(env: NodeJS.ProcessEnv, given: ServeFlags): ServeFlags {
  const flags: ServeFlags = {};
  for (const flag of [...Object.keys(READERS), 'config']) {
    const value = env[variableOf(flag)];
    if (value === undefined || (flag in given && flag !== 'limit')) continue;
    if (value !== '') flags[flag] = value;
    else if (GUARDS.includes(flag)) {
      throw new CommandError(`${variableOf(flag)} is empty. Give it a value, or unset it.`);
    }
  }
  return flags;
}

/** `auth`, `libraries`, `limits` and `tls` are merged key by key. A list replaces the one below it. */
function overlay(settings: Settings, above: Settings): void {
  for (const [key, value] of Object.entries(above)) {
    const below = settings[key];
    settings[key] = isRecord(below) && isRecord(value) ? { ...below, ...value } : value;
  }
}

async function readPem(tls: Settings, part: 'cert' | 'key'): Promise<string> {
  const path = tls[part];
  // Text in place of a path may be the private key, which no message may repeat.
  if (typeof path !== 'string' || path.includes('-----BEGIN')) {
    throw new CommandError(`TLS needs the path of a PEM file as --tls-${part} or tls.${part}.`);
  }
  return readFile(path, 'utf8').catch((error: unknown) => {
    throw systemFailure(`Cannot read the TLS ${part} ${path}`, error);
  });
}

/** A flag wins over its variable, that over the config file, and that over the defaults. */
export async function gatherSettings(flags: ServeFlags, env: NodeJS.ProcessEnv): Promise<Settings> {
  const variables = fromVariables(env, flags);
  const config = flags.config ?? variables.config;
  const settings: Settings = {
    ...DEFAULTS,
    ...(typeof config === 'string' &&
      (await (await import('./config-file.js')).readConfigFile(config))),
  };
  const sources: Source[] = [
    { flags: variables, label: variableOf },
    { flags, label: (flag) => `--${dashed(flag)}` },
  ];
  for (const source of sources) {
    for (const [flag, value] of Object.entries(source.flags)) {
      overlay(settings, READERS[flag]?.(value, source.label(flag)) ?? {});
    }
  }
  const { tls, rules } = settings;
  if (rules !== undefined) Object.assign(settings, await readRulesFile(rules));
  if (isRecord(tls)) {
    settings.tls = { ...tls, cert: await readPem(tls, 'cert'), key: await readPem(tls, 'key') };
  }
  return settings;
}
