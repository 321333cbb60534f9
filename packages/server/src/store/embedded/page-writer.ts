import { crc32 } from 'node:zlib';
import { invariant } from '../../base/invariant.js';
import { Pacer } from '../../base/pacing.js';
import type { Page, PageRef } from './page.js';
import {
  copiesOf,
  type FileKind,
  fileOf,
  offsetOf,
  type PageFile,
  type PageFiles,
  pageId,
} from './page-files.js';
import type { Pages } from './pages.js';

const BATCH_BYTES = 1024 * 1024;
/** Files are synced as they grow, so that a commit's sync never queues behind much. */
const UNSYNCED_BYTES = 4 * BATCH_BYTES;

interface NewFile extends PageFile {
  bytes: number;
  writtenBytes: number;
  syncedBytes: number;
  /** The pages after `writtenBytes`. */
  waiting: Uint8Array[];
}

export interface WriterLimits {
  /** A file takes no more pages once it has this much. */
  readonly fileBytes: number;
  /** After this much the writer `isSpent`. */
  readonly stepBytes: number;
}

/** The pages that one checkpoint step adds and frees. None counts until the step is installed. */
export class PageWriter {
  readonly pages: Pages;
  readonly pacer = new Pacer();
  /** Whether new leaves take the place of cached ones. */
  keepsLeaves = false;
  addedBytes = 0;
  readonly #files: PageFiles;
  readonly #born: number;
  readonly #fileBytes: number;
  readonly #stepBytes: number;
  readonly #created = new Map<number, NewFile>();
  readonly #open = new Map<FileKind, NewFile>();
  /** By file. */
  readonly #freedBytes = new Map<number, number>();
  readonly #freedInCache: PageRef[] = [];
  #batchBytes = 0;

  /** `born` is the number of the checkpoint that will have the pages. */
  constructor(pages: Pages, files: PageFiles, born: number, limits: WriterLimits) {
    this.pages = pages;
    this.#files = files;
    this.#born = born;
    this.#fileBytes = limits.fileBytes;
    this.#stepBytes = limits.stepBytes;
  }

  /** Whether the step should end, so that the space which it frees can come back. */
  get isSpent(): boolean {
    return this.addedBytes > this.#stepBytes;
  }

  get hasFreed(): boolean {
    return this.#freedBytes.size > 0;
  }

  /** Whether to call `pauseIfDue`. */
  get mustPause(): boolean {
    return this.#batchBytes >= BATCH_BYTES || this.pacer.isDue;
  }

  save(page: Page, height: number, rows: number, kind: FileKind): PageRef {
    const file = this.#fileFor(kind);
    const { bytes } = page;
    const id = pageId(file.number, file.bytes);
    const ref = { id, checksum: crc32(bytes), bytes: bytes.length, rows, height };
    file.waiting.push(bytes);
    file.bytes += bytes.length;
    this.#batchBytes += bytes.length;
    this.addedBytes += copiesOf(file) * bytes.length;
    if (height > 0 || this.keepsLeaves) this.pages.cache.set(ref, page);
    return ref;
  }

  free(ref: PageRef): void {
    const file = fileOf(ref);
    this.#freedBytes.set(file, (this.#freedBytes.get(file) ?? 0) + ref.bytes);
    // Readers need it until the step is installed. Without room for both, they read it again.
    const { cache } = this.pages;
    if (!cache.hasRoom) cache.delete(ref);
    else if (cache.peek(ref) !== undefined) this.#freedInCache.push(ref);
  }

  /** Lets other work run, and keeps the pages that wait in memory few. */
  async pauseIfDue(): Promise<void> {
    if (this.#batchBytes >= BATCH_BYTES) await this.#flush(UNSYNCED_BYTES);
    await this.pacer.pause();
  }

  /** Before a tree that this writer may have made is read. Its root is the last of its pages. */
  async makeReadable(root: PageRef | undefined): Promise<void> {
    const file = root && this.#created.get(fileOf(root));
    if (root && file && offsetOf(root) >= file.writtenBytes) await this.#flush(UNSYNCED_BYTES);
  }

  /** Makes the new pages durable. Resolves to the files after this step, with those that it emptied. */
  async finish(): Promise<PageFile[]> {
    await this.#flush(1);
    const created = [...this.#created.values()].map(({ number, kind, born, bytes }) => {
      return { number, kind, born, bytes, liveBytes: bytes };
    });
    return [...this.#files.current.values(), ...created].map((file) => {
      const liveBytes = file.liveBytes - (this.#freedBytes.get(file.number) ?? 0);
      invariant(liveBytes >= 0, 'no page is freed twice');
      return { ...file, liveBytes };
    });
  }

  /** Once the new trees count. */
  uncacheFreed(): void {
    for (const ref of this.#freedInCache) this.pages.cache.delete(ref);
  }

  abandon(): void {
    this.#files.abandon([...this.#created.values()]);
  }

  #fileFor(kind: FileKind): NewFile {
    const open = this.#open.get(kind);
    if (open !== undefined && open.bytes < this.#fileBytes) return open;
    const number = this.#files.reserveNumber();
    const sizes = { bytes: 0, liveBytes: 0, writtenBytes: 0, syncedBytes: 0 };
    const file = { number, kind, born: this.#born, waiting: [], ...sizes };
    this.#created.set(number, file);
    this.#open.set(kind, file);
    return file;
  }

  async #flush(unsyncedBytes: number): Promise<void> {
    this.#batchBytes = 0;
    for (const file of this.#created.values()) {
      if (file.waiting.length > 0)
        await this.#files.append(file, file.waiting.splice(0), file.writtenBytes);
      file.writtenBytes = file.bytes;
      if (file.bytes - file.syncedBytes < unsyncedBytes) continue;
      await this.#files.sync(file);
      file.syncedBytes = file.bytes;
    }
  }
}
