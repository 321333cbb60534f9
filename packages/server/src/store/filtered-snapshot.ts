import type { Entry, KeyedEntry } from '../model/entry.js';
import type { Range } from '../model/key-range.js';
import type { SpanPage, SpanRead } from '../model/spans.js';
import { entriesOf } from './entry-record.js';
import type { Head, Rows, Snapshot } from './store.js';

/** Tells for each entry whether it is shown. */
export type EntryFilter = (entries: readonly KeyedEntry[]) => Promise<readonly boolean[]>;

/** A snapshot less some entries. Its head and its index rows are those of the whole map, so no result may show them. */
export class FilteredSnapshot implements Snapshot {
  readonly head: Head;
  readonly #whole: Snapshot;
  /** Undefined shows nothing, and reads nothing for a scan. */
  readonly #filter: EntryFilter | undefined;

  constructor(whole: Snapshot, filter: EntryFilter | undefined) {
    this.head = whole.head;
    this.#whole = whole;
    this.#filter = filter;
  }

  /** Only the entries that are shown count towards `maxBytes`. */
  async get(keys: readonly string[], maxBytes: number): Promise<(Entry | undefined)[]> {
    const shown: (Entry | undefined)[] = [];
    for (let room = maxBytes; shown.length < keys.length && room > 0; ) {
      const rest = keys.slice(shown.length);
      const entries = await this.#whole.get(rest, room);
      const present = entries.flatMap((entry, at) =>
        entry ? { key: rest[at] as string, ...entry } : [],
      );
      const verdicts = (await this.#filter?.(present)) ?? [];
      let next = 0;
      for (const entry of entries) {
        const kept = entry && verdicts[next++] ? entry : undefined;
        shown.push(kept);
        room -= kept?.value.length ?? 0;
      }
    }
    return shown;
  }

  async *scan(range: Range, firstRows?: number): AsyncGenerator<Rows> {
    if (this.#filter === undefined) return;
    for await (const rows of this.#whole.scan(range, firstRows)) {
      const verdicts = await this.#filter(entriesOf(rows));
      const kept = <Item>(items: Item[]): Item[] => items.filter((_, row) => verdicts[row]);
      if (verdicts.includes(true))
        yield { keys: kept(rows.keys), values: kept(rows.values), expiries: kept(rows.expiries) };
    }
  }

  readIndex(reads: readonly SpanRead[]): Promise<SpanPage[]> {
    return this.#whole.readIndex(reads);
  }

  close(): void {
    this.#whole.close();
  }
}

export async function countEntries(snapshot: Snapshot): Promise<number> {
  if (!(snapshot instanceof FilteredSnapshot)) return snapshot.head.size;
  let count = 0;
  for await (const { keys } of snapshot.scan({})) count += keys.length;
  return count;
}
