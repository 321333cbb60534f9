import { SojournError } from './errors.js';

export interface ValueLimits {
  valueBytes: number;
  nesting: number;
  sourceBytes: number;
}

/** Encoding and decoding recurse, so no setting of `nesting` counts for more than this. */
export const MAX_NESTING = 1024;

export const DEFAULT_LIMITS: ValueLimits = {
  valueBytes: 8 * 1024 * 1024,
  nesting: 256,
  sourceBytes: 256 * 1024,
};

/** A closure is made before any server is known. The server's limits apply when it is sent. */
export const WIDEST_LIMITS: ValueLimits = {
  valueBytes: 2 ** 30,
  nesting: MAX_NESTING,
  sourceBytes: 2 ** 30,
};

export function tooLarge(what: string, limit: keyof ValueLimits, setting: number): SojournError {
  return new SojournError('TOO_LARGE', `${what} is past the limit ${limit} (${setting}).`);
}
