// What an access rule is asked about, and how it is called, on either side of the pipe.
import type { KeyedValue } from './entry.js';

export interface WriteSubject {
  readonly key: string;
  readonly before: Uint8Array | null;
  readonly after: Uint8Array | null;
  /** Of `after`, or 0 for never. */
  readonly expiresAt: number;
  /** Only a write rule has a clock. */
  readonly now: number;
}

export type Subject = KeyedValue | WriteSubject;

export function valuesOf(subject: Subject): (Uint8Array | null)[] {
  return 'value' in subject ? [subject.value] : [subject.before, subject.after];
}

/** `refuse` is the function by which a write rule gives its reason. */
export function argumentsOfRule(
  subject: Subject,
  user: unknown,
  map: string,
  decode: (bytes: Uint8Array, isStored: boolean) => unknown,
  refuse: unknown,
): unknown[] {
  const { key } = subject;
  if ('value' in subject) return [decode(subject.value, true), key, user, map];
  const before = subject.before === null ? undefined : decode(subject.before, true);
  const after = subject.after === null ? undefined : decode(subject.after, false);
  const change = { key, before, after, expiresAt: subject.expiresAt || undefined };
  // It is not enumerable, so that the change can still be copied and printed as data.
  return [Object.defineProperty(change, 'refuse', { value: refuse }), user, map];
}
