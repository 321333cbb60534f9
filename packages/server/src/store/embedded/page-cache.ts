import type { Page, PageRef } from './page.js';

/** What V8 and the allocator spend on a page beside its bytes. */
const PAGE_OVERHEAD = 384;

/** A page of one huge value counts several times, so that reading a few cannot fill the cache. */
const LARGE_PAGE_BYTES = 1024 * 1024;
const LARGE_PAGE_FACTOR = 4;

function weigh({ bytes: { length } }: Page): number {
  return length * (length > LARGE_PAGE_BYTES ? LARGE_PAGE_FACTOR : 1) + PAGE_OVERHEAD;
}

/**
 * Verified pages, in two generations: what was not used for a whole one is dropped. A later page may
 * get an earlier one's id, so a page is filed under its checksum, and a hit must have the id too.
 */
export class PageCache {
  readonly #capacity: number;
  #young = new Map<number, Page>();
  #old = new Map<number, Page>();
  #bytes = 0;

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  /** False from a little below the level to which it evicts. */
  get hasRoom(): boolean {
    return this.#bytes < this.#capacity * (15 / 16);
  }

  /** Does not count as a use. */
  peek({ id, checksum }: PageRef): Page | undefined {
    const page = this.#at(checksum | 0);
    return page?.cachedId === id ? page : undefined;
  }

  get(ref: PageRef): Page | undefined {
    const young = this.#young.get(ref.checksum | 0);
    if (young?.cachedId === ref.id) return young;
    const old = this.peek(ref);
    if (old !== undefined) this.set(ref, old);
    return old;
  }

  set({ id, checksum }: PageRef, page: Page): void {
    this.#drop(checksum | 0);
    const bytes = weigh(page);
    if (bytes > this.#capacity / 4) return;
    page.cachedId = id;
    this.#young.set(checksum | 0, page);
    this.#bytes += bytes;
    if (this.#bytes > this.#capacity) this.#evict();
  }

  delete(ref: PageRef): void {
    if (this.peek(ref) !== undefined) this.#drop(ref.checksum | 0);
  }

  #at(key: number): Page | undefined {
    return this.#young.get(key) ?? this.#old.get(key);
  }

  #drop(key: number): void {
    const page = this.#at(key);
    if (page === undefined) return;
    this.#bytes -= weigh(page);
    if (!this.#young.delete(key)) this.#old.delete(key);
  }

  /** In bulk, since each new walk of a `Map` steps over all that was deleted from its front. */
  #evict(): void {
    const goal = this.#capacity * (31 / 32);
    for (const key of this.#old.keys()) {
      if (this.#bytes <= goal) return;
      this.#drop(key);
    }
    if (this.#bytes <= goal) return;
    this.#old = this.#young;
    this.#young = new Map();
    this.#evict();
  }
}
