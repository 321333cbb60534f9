// A cursor is a position in a map's log, and then a seal that says whom it was given to.
// docs/formats.md has the layout.
import { hash, timingSafeEqual } from 'node:crypto';
import { SojournError } from '@sojourn/serializer';
import { digestOf } from '../rules/claims.js';
import type { Commit, Position } from '../store/store.js';

/** An offset between two changes. */
export interface LogOffset extends Position {
  /** How many writes of the commit at this position lie before it. Undefined for all of them. */
  readonly consumed?: number | undefined;
  /** The commit that it is inside, where that is at hand: a large one is costly to read again. */
  readonly commit?: Commit;
}

export function compareOffsets(a: LogOffset, b: LogOffset): number {
  const whole = Number.MAX_SAFE_INTEGER;
  return a.revision - b.revision || (a.consumed ?? whole) - (b.consumed ?? whole);
}

export interface Cursor extends LogOffset {
  /** In the middle of the snapshot at this position: the last key that was delivered. */
  readonly lastKey?: string | undefined;
}

const VERSION = 2;
const POSITION = /^[12]\.([0-9a-z]{1,10})\.([0-9a-z]{1,10})(?:\.w(\d{1,9})|\.k([\w-]*))?(?=\.|$)/;
/** What follows the position in each version. Version 1 has no seal that can be checked. */
const SEALS = [/^(\.u[\w-]{8,16})?$/, /^\.q[\w-]{8}(\.u[\w-]{22})?$/];

/** The changes of a commit share a position, and a stamp is slow to print. */
let last = { revision: -1, stamp: 0, position: '' };

export function formatPosition({ revision, stamp, consumed, lastKey }: Cursor): string {
  // An emptied map is at revision 0 again after `logMs`. Only its age tells a cursor from before that.
  if (revision === 0) return `${VERSION}.0.${Date.now().toString(36)}`;
  if (revision !== last.revision || stamp !== last.stamp) {
    last = {
      revision,
      stamp,
      position: `${VERSION}.${revision.toString(36)}.${stamp.toString(36)}`,
    };
  }
  const { position } = last;
  if (lastKey !== undefined) return `${position}.k${Buffer.from(lastKey).toString('base64url')}`;
  return consumed === undefined ? position : `${position}.w${consumed}`;
}

/** A signed-in user, as far as their cursors depend on them. */
export interface Holder {
  /** The store's. */
  readonly secret: string;
  readonly sub: string;
  /** Stands for the entries that they may read. */
  readonly visibility: string;
}

/**
 * Ties cursors to one query, and those of a signed-in user to that user too. The log holds values that
 * have been deleted or hidden since, so a user may resume only from a place where a server put them.
 */
export class CursorSeal {
  readonly #queryMark: string;
  readonly #key: string | undefined;

  /** `query` is any text that tells it from others. */
  constructor(query: string, holder: Holder | undefined) {
    this.#queryMark = `.q${digestOf(query).slice(0, 8)}`;
    this.#key = holder && digestOf(holder.secret, holder.sub, holder.visibility, query);
  }

  seal(position: string): string {
    const cursor = position + this.#queryMark;
    if (this.#key === undefined) return cursor;
    // A keyed hash that is cut to half cannot be extended, and costs a third of an HMAC.
    return `${cursor}.u${hash('sha256', this.#key + position, 'base64url').slice(0, 22)}`;
  }

  open(cursor: string, logMs: number): Cursor {
    const version = Number(/^(\d+)\./.exec(cursor)?.[1]);
    if (version > VERSION) {
      const message = 'The cursor is from a newer server. Upgrade this one.';
      throw new SojournError('VERSION_MISMATCH', message);
    }
    const [position = '', revision, stamp, consumed, key] = POSITION.exec(cursor) ?? [];
    const seal = cursor.slice(position.length);
    if (revision === undefined || stamp === undefined || !SEALS[version - 1]?.test(seal)) {
      const message =
        '`after` is not a cursor. Pass the `cursor` of a change or of a subscription.';
      throw new SojournError('INVALID_ARGUMENT', message);
    }
    if (version === VERSION && !seal.startsWith(this.#queryMark)) {
      throw refusal(
        'The cursor is of another query, so the changes after it would not complete this one. ' +
          'Give it with the same map, range, functions and captures.',
      );
    }
    if (this.#key !== undefined && !isSame(cursor, this.seal(position))) {
      throw refusal(
        'The cursor was not given to this user, or what they may read has changed since.',
      );
    }
    const givenAt = revision === '0' ? Number.parseInt(stamp, 36) : 0;
    if (givenAt > 0 && Date.now() - givenAt > logMs) throw cursorExpired();
    return {
      revision: Number.parseInt(revision, 36),
      stamp: givenAt > 0 ? 0 : Number.parseInt(stamp, 36),
      consumed: consumed === undefined ? undefined : Number(consumed),
      lastKey: key === undefined ? undefined : Buffer.from(key, 'base64url').toString(),
    };
  }
}

function isSame(given: string, wanted: string): boolean {
  return given.length === wanted.length && timingSafeEqual(Buffer.from(given), Buffer.from(wanted));
}

function refusal(cause: string): SojournError {
  const wayOut = 'Pass onReset to start afresh when this happens.';
  return new SojournError('CURSOR_EXPIRED', `${cause} ${wayOut}`);
}

export function cursorExpired(): SojournError {
  return refusal(
    "The changes after this cursor are not in the map's log: they are past the limits logMs or " +
      'logBytes, the store had no room for them, or the cursor is of another map or store.',
  );
}
