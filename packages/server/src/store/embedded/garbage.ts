import type { Blobs } from './medium.js';
import { FIRST_COPY, pageKey, SECOND_COPY } from './pages.js';

const DELETIONS_A_BATCH = 1024;

/** A page's id, doubled, plus one if it is stored twice. */
export type FreedPage = number;

export function freedPage(id: number, twice: boolean): FreedPage {
  return 2 * id + Number(twice);
}

export function idOfFreed(page: FreedPage): number {
  return Math.floor(page / 2);
}

interface Generation {
  /** Its trees have no page with this id or a later one. */
  readonly nextPageId: number;
  readers: number;
  /** Pages of earlier generations that this one no longer has. */
  freed: readonly FreedPage[];
}

/** Keeps the pages that checkpoints have freed until no reader can reach them. */
export class Garbage {
  /** Oldest first. The last is the current checkpoint's. */
  #generations: Generation[];

  constructor(nextPageId: number, freed: readonly FreedPage[]) {
    this.#generations = [{ nextPageId, readers: 0, freed }];
  }

  get all(): FreedPage[] {
    return ([] as FreedPage[]).concat(...this.#generations.map(({ freed }) => freed));
  }

  /** Keeps the pages of the current trees until the result is called, once. */
  pin(): () => void {
    const generation = this.#generations.at(-1) as Generation;
    generation.readers++;
    return () => void generation.readers--;
  }

  addGeneration(nextPageId: number, freed: readonly FreedPage[]): void {
    this.#generations.push({ nextPageId, readers: 0, freed });
  }

  /** One at a time. A long reader keeps only the pages that existed when it began. */
  async collect(blobs: Blobs): Promise<void> {
    let pinnedBelow = 0;
    for (const generation of [...this.#generations]) {
      const isPinned = (page: FreedPage): boolean => page < freedPage(pinnedBelow, false);
      const reclaimable = generation.freed.filter((page) => !isPinned(page));
      for (let start = 0; start < reclaimable.length; start += DELETIONS_A_BATCH) {
        await blobs.write(reclaimable.slice(start, start + DELETIONS_A_BATCH).flatMap(deletionsOf));
      }
      generation.freed = generation.freed.filter(isPinned);
      if (generation.readers > 0) pinnedBelow = generation.nextPageId;
    }
    this.#generations = this.#generations.filter(
      ({ readers, freed }, index, all) => readers + freed.length > 0 || index === all.length - 1,
    );
  }
}

function deletionsOf(page: FreedPage): [string, null][] {
  const copies = page % 2 === 1 ? [FIRST_COPY, SECOND_COPY] : [FIRST_COPY];
  return copies.map((copy) => [pageKey(copy, idOfFreed(page)), null]);
}
