import { CostMeter } from '../../base/cost.js';
import type { Steps } from '../../base/pacing.js';
import { numberIn, numberKey, type SortKey } from '../../model/sort-key.js';
import { ByteReader, ByteWriter } from '../bytes.js';
import { PAGE_BYTES } from '../store.js';
import type { PageRef } from './page.js';
import type { Pages } from './pages.js';
import { Table } from './table.js';
import { type OnDamage, oneTree } from './tree-reader.js';
import type { TreeShape } from './tree-writer.js';
import { type LoggedReceipts, readReceipts, receiptsBytes, writeReceipts } from './wal-message.js';

export const RECEIPTS_SHAPE: TreeShape = { leafBytes: 4096, kind: 'leaves', isHot: false };

export function encodeReceiptsRow(receipts: LoggedReceipts): Uint8Array {
  return writeReceipts(new ByteWriter(receiptsBytes(receipts)), receipts).finish();
}

interface Slot {
  readonly epoch: number;
  readonly lastId: number;
  readonly time: number;
  /** The receipts, or the key of their row once a checkpoint has taken them. */
  content: LoggedReceipts | SortKey;
}

/**
 * Each client's receipts, whichever maps it wrote. Most are obsolete by the client's next commit,
 * so only those that last until a checkpoint become rows.
 */
export class ReceiptTable {
  readonly table: Table;
  /** Oldest first. */
  readonly #slots = new Map<string, Slot[]>();
  #lastRow = 0;

  constructor(root: PageRef | undefined) {
    this.table = new Table(RECEIPTS_SHAPE, oneTree(root));
  }

  async load(pages: Pages, onDamage: OnDamage): Promise<void> {
    for await (const { keys, values } of this.table.view(pages).scan({}, { onDamage })) {
      for (const [index, key] of keys.entries()) {
        const { client, epoch, lastId, time } = readReceipts(
          new ByteReader(values[index] as Uint8Array),
        );
        const slots = this.#slots.get(client) ?? [];
        this.#slots.set(client, slots);
        slots.push({ epoch, lastId, time, content: key });
        this.#lastRow = numberIn(key, 0);
      }
    }
  }

  add(receipts: LoggedReceipts): void {
    const { client, epoch, lastId, floor, time } = receipts;
    const slots = this.#without(this.#slots.get(client) ?? [], (slot) => slot.lastId < floor);
    slots.push({ epoch, lastId, time, content: receipts });
    this.#slots.set(client, slots);
  }

  epochOf(client: string): number {
    return (this.#slots.get(client) ?? []).reduce((most, { epoch }) => Math.max(most, epoch), 0);
  }

  async *outcomes(pages: Pages, client: string, fromId: number): AsyncGenerator<Uint8Array[]> {
    const view = this.table.view(pages);
    const slots = (this.#slots.get(client) ?? []).filter(({ lastId }) => lastId >= fromId);
    for (const content of slots.map((slot) => slot.content)) {
      if (typeof content !== 'string') yield [content.outcomes];
      else {
        const [row] = await view.get([content], PAGE_BYTES);
        yield [readReceipts(new ByteReader(row as Uint8Array)).outcomes];
      }
    }
  }

  *dropOlderThan(time: number): Steps {
    const meter = new CostMeter();
    for (const [client, slots] of this.#slots) {
      if (meter.add()) yield;
      if ((slots[0] as Slot).time >= time) continue;
      const kept = this.#without(this.#slots.get(client) ?? [], (slot) => slot.time < time);
      if (kept.length > 0) this.#slots.set(client, kept);
      else this.#slots.delete(client);
    }
  }

  /** Makes rows of the receipts that have none. It misses none that were there when it began. */
  *writeRows(): Steps {
    const meter = new CostMeter();
    for (const slots of this.#slots.values()) {
      let bytes = 0;
      for (const slot of slots) {
        if (typeof slot.content === 'string') continue;
        const row = encodeReceiptsRow(slot.content);
        slot.content = numberKey(++this.#lastRow);
        this.table.put(slot.content, row);
        bytes += row.length;
      }
      if (meter.add(bytes)) yield;
    }
  }

  #without(slots: Slot[], isObsolete: (slot: Slot) => boolean): Slot[] {
    return slots.filter((slot) => {
      if (!isObsolete(slot)) return true;
      if (typeof slot.content === 'string') this.table.put(slot.content, null);
      return false;
    });
  }
}
