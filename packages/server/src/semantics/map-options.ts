// The options of the methods of a transaction's map.
import {
  check,
  checkOptions,
  duration,
  FLAG,
  invalid,
  isObject,
  type Rule,
} from '@sojourn/serializer/arguments';
import { type Expiry, NEVER } from '../model/entry.js';

const TTL = duration(2 ** 52 - 1);
const SET_RULES = { ttlMs: TTL, keepTtl: FLAG };

/** A checked copy, since a getter may answer differently the next time. */
export function readOptions<Options>(
  method: string,
  options: unknown,
  rules: Record<keyof Options, Rule>,
): Partial<Options> {
  const copy = isObject(options) && !Array.isArray(options) ? { ...options } : options;
  checkOptions(method, copy, rules);
  return (copy ?? {}) as Partial<Options>;
}

export function readTtl(what: string, ttlMs: unknown): Expiry {
  check(what, ttlMs, TTL);
  return { ttlMs: Math.ceil(ttlMs as number), expiresAt: 0 };
}

/** From the options of a transaction's `set`. */
export function readExpiry(options: unknown): Expiry | 'keep' {
  if (options === undefined) return NEVER;
  const { ttlMs, keepTtl } = readOptions<{ ttlMs: number; keepTtl: boolean }>(
    'set',
    options,
    SET_RULES,
  );
  if (ttlMs === undefined) return keepTtl ? 'keep' : NEVER;
  if (keepTtl) throw invalid('set takes ttlMs or keepTtl, not both.');
  return { ttlMs: Math.ceil(ttlMs), expiresAt: 0 };
}
