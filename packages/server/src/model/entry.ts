// Entries, and when they expire.

export interface Entry {
  readonly value: Uint8Array;
  /** Milliseconds since 1970, or 0 for never. A store hides nothing: expiry is a commit. */
  readonly expiresAt: number;
}

export interface KeyedValue {
  readonly key: string;
  readonly value: Uint8Array;
}

export type KeyedEntry = Entry & KeyedValue;

export interface Write {
  readonly key: string;
  readonly before: Entry | undefined;
  readonly after: Entry | undefined;
}

export function changesSize({ before, after }: Write): boolean {
  return (before === undefined) !== (after === undefined);
}

/** Of each write in turn: the value before it and the value after it, where there is one. */
export function valuesOfWrites(writes: readonly Write[]): KeyedValue[] {
  const values: KeyedValue[] = [];
  for (const { key, before, after } of writes) {
    if (before !== undefined) values.push({ key, value: before.value });
    if (after !== undefined) values.push({ key, value: after.value });
  }
  return values;
}

/** At most one of the two is above 0. With neither, the entry never expires. */
export interface Expiry {
  /** Counts from the commit. */
  readonly ttlMs: number;
  readonly expiresAt: number;
}

export const NEVER: Expiry = { ttlMs: 0, expiresAt: 0 };

/** What `updateKey` does to an entry's expiry. With a `ttlMs` of 0, nothing. */
export interface TtlWindow {
  readonly ttlMs: number;
  readonly renewTtl: boolean;
}

export function timeOfExpiry({ ttlMs, expiresAt }: Expiry, now: number): number {
  return ttlMs === 0 ? expiresAt : Math.min(now + ttlMs, Number.MAX_SAFE_INTEGER);
}

/** What `ttl` answers for an entry that is there. */
export function timeLeft(expiry: Expiry, now: number): number | null {
  const expiresAt = timeOfExpiry(expiry, now);
  return expiresAt === 0 ? null : Math.max(0, expiresAt - now);
}

/** The earlier of two times of expiry, of which 0 is never. */
export function earlierExpiry(a: number, b: number): number {
  return a === 0 || (b > 0 && b < a) ? b : a;
}

export function isDue(expiresAt: number, now: number): boolean {
  return expiresAt > 0 && expiresAt <= now;
}
