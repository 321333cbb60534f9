// The files that hold the pages. A file is written once, from start to end, by one checkpoint step, and
// is deleted whole when no tree and no reader has a page in it. So no write can harm a stored page.
import { required } from '../../base/invariant.js';
import { type File, type Files, numberedName } from './medium.js';
import type { PageRef } from './page.js';
import type { PageSource } from './pages.js';
import type { Readers } from './readers.js';

/** Pages of one kind die at about the same rate. `branches` also has the catalog, and a second copy. */
export const FILE_KINDS = ['leaves', 'changes', 'branches'] as const;
export type FileKind = (typeof FILE_KINDS)[number];

export interface PageFile {
  /** From 1. A later file may have it again. */
  readonly number: number;
  readonly kind: FileKind;
  /** The number of the checkpoint that wrote it. No page refers to one in a younger file. */
  readonly born: number;
  readonly bytes: number;
  /** Of the pages that are in a tree. */
  readonly liveBytes: number;
}

/** Every page starts before this offset. */
const MAX_FILE_BYTES = 2 ** 27;
const PAGE_FILE = new RegExp(`^(${FILE_KINDS.join('|')})-\\d+(\\.copy)?$`);

export const pageId = (file: number, offset: number): number => file * MAX_FILE_BYTES + offset;
export const fileOf = ({ id }: PageRef): number => Math.floor(id / MAX_FILE_BYTES);
export const offsetOf = ({ id }: PageRef): number => id % MAX_FILE_BYTES;
export const isPageFile = (name: string): boolean => PAGE_FILE.test(name);
export const copiesOf = ({ kind }: Pick<PageFile, 'kind'>): number => (kind === 'branches' ? 2 : 1);

export function namesOf(file: Pick<PageFile, 'number' | 'kind'>): string[] {
  const name = numberedName(file.kind, file.number);
  return [name, `${name}.copy`].slice(0, copiesOf(file));
}

/** The sum of a field, with both copies of the files that have two. */
export function totalOf(files: Iterable<PageFile>, field: 'bytes' | 'liveBytes'): number {
  let total = 0;
  for (const file of files) total += copiesOf(file) * file[field];
  return total;
}

/** Files grow with the data, but a nearly full disk can give back only the room of small ones. */
export function fileBytesFor(usualBytes: number, dataBytes: number, roomBytes: number): number {
  return Math.min(Math.max(usualBytes, dataBytes / 128), roomBytes / 256, MAX_FILE_BYTES);
}

export class PageFiles implements PageSource {
  /** Those of the current trees, by number. */
  current: ReadonlyMap<number, PageFile> = new Map();
  readonly #files: Files;
  /** The copies of every file that exists or is about to: current, being written, or retired. */
  readonly #handles = new Map<number, (File | undefined)[]>();
  /** Files that the trees have not had since the checkpoint `until`. */
  #retired: { readonly file: PageFile; readonly until: number }[] = [];

  constructor(files: Files) {
    this.#files = files;
  }

  get retiredBytes(): number {
    return totalOf(
      this.#retired.map(({ file }) => file),
      'bytes',
    );
  }

  /** Tells of each file that is missing or has another size, and whether it has a sound copy. */
  async open(
    list: readonly PageFile[],
    onFault: (what: string, hasCopy: boolean) => void,
  ): Promise<void> {
    this.current = new Map(list.map((file) => [file.number, file]));
    for (const file of list) {
      const handles: (File | undefined)[] = [];
      const faults: string[] = [];
      this.#handles.set(file.number, handles);
      for (const name of namesOf(file)) {
        const handle = await this.#files.open(name);
        handles.push(handle);
        if (handle === undefined) faults.push(`the file ${name} is missing`);
        else if ((await handle.size()) < file.bytes) faults.push(`the file ${name} is cut short`);
      }
      for (const fault of faults) onFault(fault, faults.length < handles.length);
    }
  }

  /** Deletes what an earlier process left: files that it had retired, or not finished. */
  async removeStrays(): Promise<void> {
    const kept = new Set([...this.current.values()].flatMap(namesOf));
    for (const name of await this.#files.list())
      if (isPageFile(name) && !kept.has(name)) await this.#files.remove(name);
  }

  readSync(ref: PageRef): Buffer | undefined {
    return this.#handles.get(fileOf(ref))?.[0]?.readSync(offsetOf(ref), ref.bytes);
  }

  /** Pages that lie side by side are read together, and share a buffer. */
  async read(refs: readonly PageRef[], copy: number): Promise<(Buffer | undefined)[]> {
    const runs: { readonly first: PageRef; readonly refs: PageRef[]; bytes: number }[] = [];
    for (const ref of refs.toSorted((a, b) => a.id - b.id)) {
      const run = runs.at(-1);
      if (run === undefined || run.first.id + run.bytes !== ref.id || offsetOf(ref) === 0)
        runs.push({ first: ref, refs: [ref], bytes: ref.bytes });
      else {
        run.refs.push(ref);
        run.bytes += ref.bytes;
      }
    }
    const found = new Map<PageRef, Buffer | undefined>();
    const reads = runs.map(async ({ first, refs: own, bytes }) => {
      const read = await this.#handles.get(fileOf(first))?.[copy]?.read(offsetOf(first), bytes);
      for (const ref of own) {
        const start = ref.id - first.id;
        found.set(ref, own.length === 1 ? read : read?.subarray(start, start + ref.bytes));
      }
    });
    await Promise.all(reads);
    return refs.map((ref) => found.get(ref));
  }

  /** The lowest number that no file has. Small numbers keep the references to pages short. */
  reserveNumber(): number {
    let number = 1;
    while (this.#handles.has(number)) number++;
    this.#handles.set(number, []);
    return number;
  }

  /** For a file with a reserved number. The first call creates it. */
  async append(file: PageFile, pages: readonly Uint8Array[], offset: number): Promise<void> {
    const handles = required(this.#handles.get(file.number), 'a new file has a reserved number');
    for (const [copy, name] of namesOf(file).entries()) {
      handles[copy] ??= await this.#files.create(name);
      await handles[copy].write(pages, offset);
    }
  }

  async sync({ number }: PageFile): Promise<void> {
    for (const handle of this.#handles.get(number) ?? []) await handle?.sync();
  }

  /** Takes the files of the checkpoint `number`, and retires those that have no live page. */
  install(list: readonly PageFile[], number: number): void {
    const live = list.filter(({ liveBytes }) => liveBytes > 0);
    this.current = new Map(live.map((file) => [file.number, file]));
    for (const file of list) if (file.liveBytes === 0) this.#retired.push({ file, until: number });
  }

  /** For the files of a step that failed, which no checkpoint and no reader has. */
  abandon(list: readonly PageFile[]): void {
    for (const file of list) this.#retired.push({ file, until: 0 });
  }

  /** Deletes the retired files that neither a reader nor the durable checkpoint `saved` has. */
  async collect(readers: Readers, saved: number): Promise<void> {
    for (const retired of this.#retired) {
      const { file, until } = retired;
      if (until > saved || readers.hasAny(file.born, until)) continue;
      const handles = this.#handles.get(file.number)?.splice(0) ?? [];
      await Promise.all(handles.map((handle) => handle?.close()));
      for (const name of namesOf(file)) await this.#files.remove(name);
      this.#handles.delete(file.number);
      this.#retired = this.#retired.filter((each) => each !== retired);
    }
  }

  async close(): Promise<void> {
    await Promise.all([...this.#handles.values()].flat().map((handle) => handle?.close()));
  }
}
