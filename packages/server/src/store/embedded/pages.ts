import { crc32 } from 'node:zlib';
import { DiskSpeed } from './disk-speed.js';
import { Page, type PageRef } from './page.js';
import { PageCache } from './page-cache.js';

/** A larger page is read on the thread pool however fast the disk is. */
const MAX_INLINE_BYTES = 64 * 1024;
/** How long one request for many pages may read on the main thread. */
const INLINE_MS = 1;

/** It gives undefined for a page that is missing, and throws if a retry may help. */
export interface PageSource {
  /** Of the first copy. */
  readSync(ref: PageRef): Buffer | undefined;
  /** A page that others are found through has the copies 0 and 1. */
  read(refs: readonly PageRef[], copy: number): Promise<(Buffer | undefined)[]>;
}

/** No copy of a page matches its checksum. Whoever knows what the page held says so. */
export class DamagedPage extends Error {}

/** Reads pages, and hands out only those that match their checksums. */
export class Pages {
  readonly cache: PageCache;
  readonly #source: PageSource;
  readonly #speed = new DiskSpeed();
  readonly #onMended: () => void;

  /** `onMended` is called when a page had to be read from its second copy. */
  constructor(source: PageSource, cacheBytes: number, onMended: () => void) {
    this.cache = new PageCache(cacheBytes);
    this.#source = source;
    this.#onMended = onMended;
  }

  /** Undefined if the page is not at hand, and reading it here could stall the main thread. */
  peek(ref: PageRef): Page | undefined {
    const cached = this.cache.get(ref);
    if (cached !== undefined) return cached;
    const page = this.#readInline(ref);
    if (page !== undefined) this.cache.set(ref, page);
    return page;
  }

  async read(ref: PageRef): Promise<Page> {
    const page = this.cache.get(ref) ?? (await this.readMany([ref], true))[0];
    if (page === undefined) throw new DamagedPage();
    return page;
  }

  /** Undefined for a damaged page. A scan does not `keep` pages: it would flush the cache. */
  async readMany(refs: readonly PageRef[], keep: boolean): Promise<(Page | undefined)[]> {
    const pages = refs.map((ref) => (keep ? this.cache.get(ref) : this.cache.peek(ref)));
    const note = (ref: PageRef, index: number, page: Page | undefined): void => {
      pages[index] = page;
      if (keep && page !== undefined) this.cache.set(ref, page);
    };
    // A trip to the thread pool costs more than a read from the system's cache, unless neighbours share it.
    const endsAt = performance.now() + INLINE_MS;
    for (const [index, ref] of refs.entries()) {
      if (pages[index] || areAdjacent(refs[index - 1], ref) || areAdjacent(ref, refs[index + 1]))
        continue;
      if (performance.now() > endsAt) break;
      note(ref, index, this.#readInline(ref));
    }
    for (const copy of [0, 1]) {
      const missing = refs.flatMap((ref, index) => (pages[index] ? [] : [{ ref, index }]));
      if (missing.length === 0) break;
      const startedAt = performance.now();
      const found = await this.#source.read(
        missing.map(({ ref }) => ref),
        copy,
      );
      const msEach = (performance.now() - startedAt) / missing.length;
      for (const [order, { ref, index }] of missing.entries()) {
        this.#speed.notePooled(msEach);
        const page = verified(keep ? unshared(found[order]) : found[order], ref);
        if (page !== undefined && copy > 0) this.#onMended();
        note(ref, index, page);
      }
    }
    return pages;
  }

  #readInline(ref: PageRef): Page | undefined {
    if (!this.#speed.isFast || ref.bytes > MAX_INLINE_BYTES) return undefined;
    const startedAt = performance.now();
    try {
      return verified(this.#source.readSync(ref), ref);
    } catch {
      // The caller goes on to the thread pool, which tells why.
      return undefined;
    } finally {
      this.#speed.noteInline(performance.now() - startedAt);
    }
  }
}

function areAdjacent(first: PageRef | undefined, second: PageRef | undefined): boolean {
  return first !== undefined && first.id + first.bytes === second?.id;
}

/** A page that is cached must not keep its neighbours in memory. */
export function unshared<Bytes extends Buffer | undefined>(bytes: Bytes): Bytes | Buffer {
  if (bytes === undefined || bytes.length === bytes.buffer.byteLength) return bytes;
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}

function verified(bytes: Buffer | undefined, ref: PageRef): Page | undefined {
  return bytes?.length === ref.bytes && crc32(bytes) === ref.checksum ? new Page(bytes) : undefined;
}
