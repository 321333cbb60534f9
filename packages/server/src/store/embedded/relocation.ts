// Moves the live pages out of files that are mostly garbage, so that those files can be deleted.
import { branchWith, Page, type PageRef } from './page.js';
import { copiesOf, fileOf, type PageFile, type PageFiles, totalOf } from './page-files.js';
import type { PageWriter, WriterLimits } from './page-writer.js';
import { DamagedPage, unshared } from './pages.js';

const READ_BYTES = 512 * 1024;
/** A file with a smaller share of garbage is not worth copying, however short the room is. */
const MIN_GARBAGE_SHARE = 1 / 64;
/** Each checkpoint adds files, and each file is kept open. Past this many extra, the smallest are joined. */
const SPARE_FILES = 48;

/** The files whose pages one step should move: those that give `garbageBytes` for the least copying. */
export function chooseFiles(
  files: readonly PageFile[],
  { stepBytes, fileBytes }: WriterLimits,
  garbageBytes: number,
): PageFile[] {
  const chosen = new Set<PageFile>();
  let [copied, freed] = [0, 0];
  const choose = (file: PageFile): void => {
    if (chosen.has(file) || copied + copiesOf(file) * file.liveBytes > stepBytes) return;
    chosen.add(file);
    copied += copiesOf(file) * file.liveBytes;
    freed += copiesOf(file) * (file.bytes - file.liveBytes);
  };
  // A branch that moves takes those above it along, so it counts twice.
  const liveShare = (file: PageFile): number => (copiesOf(file) * file.liveBytes) / file.bytes;
  for (const file of files.toSorted((a, b) => liveShare(a) - liveShare(b)))
    if (freed < garbageBytes && liveShare(file) <= 1 - MIN_GARBAGE_SHARE) choose(file);
  if (files.length > (2 * totalOf(files, 'bytes')) / fileBytes + SPARE_FILES) {
    const smallest = files.toSorted((a, b) => a.liveBytes - b.liveBytes);
    for (const file of smallest.slice(0, SPARE_FILES / 2)) choose(file);
  }
  return [...chosen];
}

/** Finds the pages of some files by walking the branches, so no page has to know its owner. */
export class Relocation {
  readonly #files: PageFiles;
  /** When each was born, by number: a later file may get the number of one that is emptied. */
  readonly #chosen: ReadonlyMap<number, number>;
  readonly #oldest: number;

  constructor(files: PageFiles, chosen: readonly PageFile[]) {
    this.#files = files;
    this.#chosen = new Map(chosen.map(({ number, born }) => [number, born]));
    this.#oldest = Math.min(...chosen.map(({ born }) => born));
  }

  /** Whether the subtree may have a page to move. A page is never older than those under it. */
  concerns(ref: PageRef | undefined): boolean {
    // A file that is not current yet is of the step under way, which has moved that tree already.
    const file = ref && this.#files.current.get(fileOf(ref));
    if (ref === undefined || file === undefined) return false;
    return ref.height === 0 ? this.#isChosen(ref) : file.born >= this.#oldest;
  }

  /** Resolves to the same reference if nothing under it has moved. */
  async move(writer: PageWriter, ref: PageRef): Promise<PageRef> {
    if (!this.concerns(ref)) return ref;
    if (ref.height === 0) return (await this.#moveLeaves(writer, [ref]))[0] as PageRef;
    const [branch] = await writer.pages.readMany([ref], false);
    if (branch === undefined) throw new DamagedPage();
    const children = Array.from({ length: branch.rowCount }, (_, row) => branch.child(row));
    const moved = ref.height === 1 ? await this.#moveLeaves(writer, children) : [];
    for (const child of children.slice(moved.length)) moved.push(await this.move(writer, child));
    if (writer.mustPause) await writer.pauseIfDue();
    if (!this.#isChosen(ref) && moved.every((each, row) => each === children[row])) return ref;
    writer.free(ref);
    return writer.save(branchWith(branch, moved), ref.height, ref.rows, 'branches');
  }

  #isChosen(ref: PageRef): boolean {
    const number = fileOf(ref);
    return this.#chosen.get(number) === (this.#files.current.get(number) as PageFile).born;
  }

  async #moveLeaves(writer: PageWriter, leaves: readonly PageRef[]): Promise<PageRef[]> {
    const { pages } = writer;
    const moved = new Map<PageRef, PageRef>();
    for (const left = leaves.filter((ref) => this.concerns(ref)); left.length > 0; ) {
      let [count, bytes] = [0, 0];
      while (count < left.length && bytes < READ_BYTES) bytes += (left[count++] as PageRef).bytes;
      const refs = left.splice(0, count);
      for (const [index, page] of (await pages.readMany(refs, false)).entries()) {
        if (page === undefined) throw new DamagedPage();
        const ref = refs[index] as PageRef;
        const { kind } = this.#files.current.get(fileOf(ref)) as PageFile;
        writer.keepsLeaves = pages.cache.peek(ref) !== undefined;
        writer.free(ref);
        moved.set(ref, writer.save(new Page(unshared(page.bytes)), 0, ref.rows, kind));
      }
      if (writer.mustPause) await writer.pauseIfDue();
    }
    return leaves.map((ref) => moved.get(ref) ?? ref);
  }
}
