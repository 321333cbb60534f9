// Decoded copies of maps, in key order.
import { compareKeys } from '@sojourn/serializer/protocol';
import type { ResidentJob, RowPage, WeighJob } from '../../model/query-jobs.js';
import type { RowSlice } from '../../semantics/stages/query-executor.js';
import { EncodedRow, Freezer, textBytes } from './frozen.js';

const CHUNK_ROWS = 1024;
/** A row's slots in its chunk's three arrays, with their room to grow. */
const ROW_OVERHEAD = 32;

interface Chunk {
  keys: string[];
  rows: unknown[];
  sizes: number[];
  /** Whether it may hold an `EncodedRow`. */
  mixed: boolean;
  /** A chunk from before the latest `pin` may be in use by a query, and is copied before a change. */
  generation: number;
}

/** The first index below `length` whose key is not before `key`, or `length`. */
function lowerBound(
  length: number,
  keyAt: (index: number) => string | undefined,
  key: string,
): number {
  let low = 0;
  let high = length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (compareKeys(keyAt(middle) as string, key) < 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

function indexIn({ keys }: Chunk, key: string): number {
  return lowerBound(keys.length, (index) => keys[index], key);
}

/** One at a time, so that a paused query holds no more than its list of chunks. */
function* slicesOf(
  chunks: readonly Chunk[],
  gte: string | undefined,
  lt: string | undefined,
): Generator<RowSlice> {
  for (const chunk of chunks) {
    const { keys, rows, mixed } = chunk;
    const from = gte === undefined ? 0 : indexIn(chunk, gte);
    yield { keys, rows, mixed, from, to: lt === undefined ? keys.length : indexIn(chunk, lt) };
  }
}

/** Of the row that was frozen last. */
function sizeOf(key: string, freezer: Freezer): number {
  return Math.ceil(freezer.bytes) + textBytes(key) + ROW_OVERHEAD;
}

class ResidentCopy {
  bytes = 0;
  /** None is empty. */
  readonly #chunks: Chunk[] = [];
  readonly #freezer = new Freezer(true);
  #generation = 0;

  /** The rows of a range as they are now, whatever is written later. */
  pin(gte: string | undefined, lt: string | undefined, reverse: boolean): Iterable<RowSlice> {
    this.#generation++;
    const first = gte === undefined ? 0 : this.#chunkFor(gte);
    const last = lt === undefined ? this.#chunks.length - 1 : this.#chunkFor(lt);
    const chunks = this.#chunks.slice(first, last + 1);
    return slicesOf(reverse ? chunks.reverse() : chunks, gte, lt);
  }

  append({ keys, values }: RowPage): void {
    for (let index = 0; index < keys.length; index++) {
      let chunk = this.#chunks.at(-1);
      if (chunk === undefined || chunk.keys.length >= CHUNK_ROWS) chunk = this.#addChunk();
      this.#store(chunk, chunk.keys.length, keys[index] as string, values[index] as Uint8Array);
    }
  }

  patch(key: string, value: Uint8Array | null): void {
    if (this.#chunks.length === 0) this.#addChunk();
    const place = this.#chunkFor(key);
    const chunk = this.#own(place);
    const index = indexIn(chunk, key);
    const columns: unknown[][] = [chunk.keys, chunk.rows, chunk.sizes];
    const present = chunk.keys[index] === key;
    if (present) this.bytes -= chunk.sizes[index] as number;
    if (value !== null) {
      if (!present) for (const column of columns) column.splice(index, 0, 0);
      this.#store(chunk, index, key, value);
    } else if (present) {
      for (const column of columns) column.splice(index, 1);
    }

    if (chunk.keys.length === 0) this.#chunks.splice(place, 1);
    else if (chunk.keys.length >= 2 * CHUNK_ROWS) {
      const [keys, rows, sizes] = columns.map((column) => column.splice(CHUNK_ROWS));
      this.#chunks.splice(place + 1, 0, { ...chunk, keys, rows, sizes } as Chunk);
    }
  }

  #addChunk(): Chunk {
    const chunk = { keys: [], rows: [], sizes: [], mixed: false, generation: this.#generation };
    this.#chunks.push(chunk);
    return chunk;
  }

  /** The chunk in which `key` is, or would be put. */
  #chunkFor(key: string): number {
    const chunks = this.#chunks;
    return lowerBound(Math.max(0, chunks.length - 1), (index) => chunks[index]?.keys.at(-1), key);
  }

  #own(place: number): Chunk {
    const chunk = this.#chunks[place] as Chunk;
    if (chunk.generation === this.#generation) return chunk;
    const [keys, rows] = [chunk.keys.slice(), chunk.rows.slice()];
    const own = { ...chunk, keys, rows, generation: this.#generation };
    this.#chunks[place] = own;
    return own;
  }

  #store(chunk: Chunk, index: number, key: string, value: Uint8Array): void {
    const row = this.#freezer.freeze(value);
    const size = sizeOf(key, this.#freezer);
    // On Node 20, a store past the end is far slower than `push` once prototypes are frozen.
    if (index === chunk.keys.length) {
      chunk.keys.push(key);
      chunk.rows.push(row);
      chunk.sizes.push(size);
    } else {
      chunk.keys[index] = key;
      chunk.rows[index] = row;
      chunk.sizes[index] = size;
    }
    chunk.mixed ||= row instanceof EncodedRow;
    this.bytes += size;
  }
}

export const residents = new Map<number, ResidentCopy>();

export function runWeigh({ page: { keys, values } }: WeighJob): number[] {
  const freezer = new Freezer(true);
  return keys.map((key, index) => {
    freezer.freeze(values[index] as Uint8Array);
    return sizeOf(key, freezer);
  });
}

export function runResidentJob(job: ResidentJob): number | null {
  if (job.kind === 'append' && job.isFirst) residents.set(job.resident, new ResidentCopy());
  const resident = residents.get(job.resident);
  if (resident === undefined) return null;
  if (job.kind === 'append') resident.append(job.page);
  else {
    const { keys, values } = job;
    for (const [index, key] of keys.entries()) resident.patch(key, values[index] ?? null);
  }
  return resident.bytes;
}
