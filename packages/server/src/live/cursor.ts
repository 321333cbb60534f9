import { SojournError } from '@sojourn/serializer';
import type { Commit, Position } from '../store/store.js';

/** A place between two changes. */
export interface Place extends Position {
  /** How many writes of the commit at this position lie before it. Undefined for all of them. */
  readonly consumed?: number | undefined;
  /** The commit that it is inside, where that is at hand: a large one is costly to read again. */
  readonly commit?: Commit;
}

export function comparePlaces(a: Place, b: Place): number {
  const whole = Number.MAX_SAFE_INTEGER;
  return a.revision - b.revision || (a.consumed ?? whole) - (b.consumed ?? whole);
}

export interface Cursor extends Place {
  /** In the middle of the snapshot at this position: the last key that was delivered. */
  readonly lastKey?: string | undefined;
}

const VERSION = '1';
const FORM = /^(\d+)\.([0-9a-z]{1,10})\.([0-9a-z]{1,10})(?:\.w(\d{1,9})|\.k([\w-]*))?$/;

export function formatCursor({ revision, stamp, consumed, lastKey }: Cursor): string {
  const position = `${VERSION}.${revision.toString(36)}.${stamp.toString(36)}`;
  if (lastKey !== undefined) return `${position}.k${Buffer.from(lastKey).toString('base64url')}`;
  return consumed === undefined ? position : `${position}.w${consumed}`;
}

export function parseCursor(text: string): Cursor {
  if (/^\d+\./.test(text) && !text.startsWith(`${VERSION}.`)) {
    throw new SojournError(
      'VERSION_MISMATCH',
      'The cursor is from a newer server. Upgrade this one.',
    );
  }
  const [, , revision, stamp, consumed, key] = FORM.exec(text) ?? [];
  if (revision === undefined || stamp === undefined) {
    const message = '`after` is not a cursor. Pass the `cursor` of a change or of a subscription.';
    throw new SojournError('INVALID_ARGUMENT', message);
  }
  return {
    revision: Number.parseInt(revision, 36),
    stamp: Number.parseInt(stamp, 36),
    consumed: consumed === undefined ? undefined : Number(consumed),
    lastKey: key === undefined ? undefined : Buffer.from(key, 'base64url').toString(),
  };
}

export function cursorExpired(): SojournError {
  return new SojournError(
    'CURSOR_EXPIRED',
    "The changes after this cursor are not in the map's log: they are past the limits logMs or " +
      'logBytes, or the cursor is of another map or store. Pass onReset to start afresh when this happens.',
  );
}
