import { crc32 } from 'node:zlib';
import { Pacer } from '../../base/pacing.js';
import { type FreedPage, freedPage, idOfFreed } from './garbage.js';
import type { Blobs } from './medium.js';
import type { Page, PageRef } from './page.js';
import { FIRST_COPY, type Pages, pageKey, SECOND_COPY } from './pages.js';

const BATCH_BYTES = 1024 * 1024;

/** The pages that one checkpoint adds and frees. None counts until the checkpoint is stored. */
export class PageWriter {
  readonly pages: Pages;
  readonly pacer = new Pacer();
  readonly freed: FreedPage[] = [];
  nextPageId: number;
  /** Less those that were freed. */
  addedBytes = 0;
  /** Whether new leaves take the place of cached ones. */
  keepsLeaves = false;
  readonly #blobs: Blobs;
  #batch: [key: string, blob: Uint8Array][] = [];
  #batchBytes = 0;

  constructor(pages: Pages, blobs: Blobs, nextPageId: number) {
    this.pages = pages;
    this.#blobs = blobs;
    this.nextPageId = nextPageId;
  }

  save(page: Page, height: number, rows: number, twice: boolean): PageRef {
    const id = this.nextPageId++;
    const { bytes } = page;
    this.#batch.push([pageKey(FIRST_COPY, id), bytes]);
    if (twice) this.#batch.push([pageKey(SECOND_COPY, id), bytes]);
    this.#batchBytes += bytes.length;
    this.addedBytes += bytes.length;
    if (height > 0 || this.keepsLeaves) this.pages.cache.set(id, page);
    return { id, checksum: crc32(bytes), bytes: bytes.length, rows, height };
  }

  free({ id, bytes }: PageRef, twice: boolean): void {
    this.freed.push(freedPage(id, twice));
    this.addedBytes -= bytes;
    // Readers need it until the checkpoint is stored. Without room for both, they read it again.
    if (!this.pages.cache.hasRoom) this.pages.cache.delete(id);
  }

  /** Once the new trees count. */
  uncacheFreed(): void {
    for (const page of this.freed) this.pages.cache.delete(idOfFreed(page));
  }

  /** Whether to call `pauseIfDue`. */
  get mustPause(): boolean {
    return this.#batchBytes >= BATCH_BYTES || this.pacer.isDue;
  }

  /** Lets other work run, and keeps the pages that wait in memory few. */
  async pauseIfDue(): Promise<void> {
    if (this.#batchBytes >= BATCH_BYTES) await this.flush();
    await this.pacer.pause();
  }

  async flush(): Promise<void> {
    const batch = this.#batch;
    this.#batch = [];
    this.#batchBytes = 0;
    if (batch.length > 0) await this.#blobs.write(batch);
  }
}
