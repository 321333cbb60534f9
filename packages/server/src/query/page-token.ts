// The `next` of a page. It may hold part of an entry, and programs hand it to their own users, so it
// is encrypted. The key is made from the store's secret and the query, which is what ties it to both.
import { createCipheriv, createHmac, timingSafeEqual } from 'node:crypto';
import { SojournError } from '@sojourn/serializer';
import { packArray, unpackArray } from '@sojourn/serializer/messagepack';
import type { PageEnd } from '../model/query-jobs.js';
import type { Store } from '../store/store.js';

/** Version 1 has the same layout. Its key is made from the store's id, which clients are told. */
const VERSION = '2';
const TAG_BYTES = 16;

export interface PagePosition extends PageEnd {
  /** If the page was read in an index's order: the entry's index key, and that index's identity. */
  readonly place: readonly [indexKey: string, index: string] | null;
  /** Of a sorted query: the clock of its first page. Null if that was watched, and so had none. */
  readonly now: number | null;
}

export class PageTokens {
  readonly #store: Pick<Store, 'id' | 'secret'>;
  readonly #query: string;

  /** `query` is any text that tells it from others. */
  constructor(store: Pick<Store, 'id' | 'secret'>, query: string) {
    this.#store = store;
    this.#query = query;
  }

  /** Equal positions give equal texts, so that a watched page changes only when it has. */
  seal({ key, arrival, given, element, place, now }: PagePosition): string {
    const plain = packArray([key, arrival, given, element, place, now]);
    const keys = this.#keysOf(VERSION);
    const tag = tagOf(keys, plain);
    return VERSION + Buffer.concat([tag, crypt(keys, tag, plain)]).toString('base64url');
  }

  open(text: string): PagePosition {
    const bytes = Buffer.from(text.slice(1), 'base64url');
    const tag = bytes.subarray(0, TAG_BYTES);
    const version = text.startsWith('1') ? '1' : VERSION;
    const keys = this.#keysOf(version);
    const isFormed = version + bytes.toString('base64url') === text && bytes.length > TAG_BYTES;
    const plain = isFormed ? crypt(keys, tag, bytes.subarray(TAG_BYTES)) : undefined;
    if (plain === undefined || !timingSafeEqual(tag, tagOf(keys, plain))) {
      throw new SojournError(
        'INVALID_ARGUMENT',
        '`after` is damaged, or is from another query or store. Pass the `next` of a page of the ' +
          'same query, with the same captures, or leave it out to start from the first page.',
      );
    }
    const [key, arrival, given, element, place, now] = unpackArray(plain);
    return { key, arrival, given, element, place, now } as PagePosition;
  }

  #keysOf(version: string): Buffer {
    const { id, secret } = this.#store;
    return createHmac('sha512', version === '1' ? id : secret)
      .update(this.#query)
      .digest();
  }
}

function tagOf(keys: Buffer, plain: Uint8Array): Buffer {
  return createHmac('sha256', keys.subarray(0, 32)).update(plain).digest().subarray(0, TAG_BYTES);
}

function crypt(keys: Buffer, tag: Buffer, bytes: Uint8Array): Buffer {
  return createCipheriv('aes-256-ctr', keys.subarray(32), tag).update(bytes);
}
