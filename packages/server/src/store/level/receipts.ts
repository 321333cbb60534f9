import { ByteReader, ByteWriter, NUMBER_BYTES, textBytes } from '../bytes.js';
import type { ClientRecord, Receipts } from '../store.js';
import { RECEIPTS } from './layout.js';
import type { Level, Operation, View } from './level.js';

interface Slot {
  readonly key: string;
  readonly epoch: number;
  readonly lastId: number;
  readonly time: number;
  /** A queued write deletes or overwrites this key, so no other write may. */
  leaving: boolean;
}

/** Where each client's receipts are stored. Methods that add operations return the way to apply them. */
export class ReceiptIndex {
  /** By map and client, oldest first. */
  readonly #slots = new Map<string, Slot[]>();
  #lastSlot = 0;

  static async load(level: Level): Promise<ReceiptIndex> {
    const index = new ReceiptIndex();
    const found: { owner: string; revision: number; slot: Slot }[] = [];
    for await (const [key, value] of level.iterator(RECEIPTS)) {
      const { owner, revision, epoch, lastId, time } = decodeReceipts(value);
      found.push({ owner, revision, slot: { key, epoch, lastId, time, leaving: false } });
      const number = Number.parseInt(key.slice(RECEIPTS.gte.length), 36);
      index.#lastSlot = Math.max(index.#lastSlot, number);
    }
    found.sort((a, b) => a.revision - b.revision);
    for (const { owner, slot } of found) index.#slotsOf(owner).push(slot);
    return index;
  }

  /** `view` must be the current one. */
  async read(view: View, mapId: number, client: string, outcomes: boolean): Promise<ClientRecord> {
    const slots = this.#slots.get(ownerOf(mapId, client)) ?? [];
    const epoch = slots.reduce((highest, slot) => Math.max(highest, slot.epoch), 0);
    if (!outcomes) return { epoch, outcomes: [] };
    const records = await view.get(slots.map((slot) => slot.key));
    return { epoch, outcomes: records.map((each) => decodeReceipts(each as Uint8Array).outcomes) };
  }

  add(
    operations: Operation[],
    commit: { mapId: number; revision: number; time: number },
    { client, epoch, lastId, floor, outcomes }: Receipts,
  ): () => void {
    const { mapId, revision, time } = commit;
    const owner = ownerOf(mapId, client);
    const leaving = this.#evict(owner, (slot) => slot.lastId < floor);
    // Taking over a key saves an operation, and leaves no deleted key behind.
    const key = leaving[0]?.key ?? RECEIPTS.gte + (++this.#lastSlot).toString(36);
    for (const slot of leaving)
      if (slot.key !== key) operations.push({ type: 'del', key: slot.key });
    const writer = new ByteWriter(5 * NUMBER_BYTES + textBytes(client) + outcomes.length);
    writer.uint(mapId).text(client).uint(revision).float(epoch).float(lastId).float(time);
    operations.push({ type: 'put', key, value: writer.raw(outcomes).finish() });
    return () => {
      this.#slotsOf(owner).push({ key, epoch, lastId, time, leaving: false });
      this.#remove(owner, leaving);
    };
  }

  sweep(operations: Operation[], before: number): () => void {
    const swept: [string, Slot[]][] = [];
    for (const [owner, slots] of this.#slots) {
      if ((slots[0] as Slot).time >= before) continue;
      const leaving = this.#evict(owner, (slot) => slot.time < before);
      for (const { key } of leaving) operations.push({ type: 'del', key });
      swept.push([owner, leaving]);
    }
    return () => {
      for (const [owner, leaving] of swept) this.#remove(owner, leaving);
    };
  }

  #evict(owner: string, isObsolete: (slot: Slot) => boolean): Slot[] {
    const leaving =
      this.#slots.get(owner)?.filter((slot) => !slot.leaving && isObsolete(slot)) ?? [];
    for (const slot of leaving) slot.leaving = true;
    return leaving;
  }

  #remove(owner: string, leaving: Slot[]): void {
    if (leaving.length === 0) return;
    const gone = new Set(leaving);
    const kept = this.#slotsOf(owner).filter((slot) => !gone.has(slot));
    if (kept.length > 0) this.#slots.set(owner, kept);
    else this.#slots.delete(owner);
  }

  #slotsOf(owner: string): Slot[] {
    const slots = this.#slots.get(owner) ?? [];
    if (slots.length === 0) this.#slots.set(owner, slots);
    return slots;
  }
}

function ownerOf(mapId: number, client: string): string {
  return `${mapId} ${client}`;
}

interface ReceiptRecord {
  readonly owner: string;
  readonly revision: number;
  readonly epoch: number;
  readonly lastId: number;
  readonly time: number;
  readonly outcomes: Uint8Array;
}

function decodeReceipts(record: Uint8Array): ReceiptRecord {
  const reader = new ByteReader(record);
  return {
    owner: ownerOf(reader.uint(), reader.text()),
    revision: reader.uint(),
    epoch: reader.float(),
    lastId: reader.float(),
    time: reader.float(),
    outcomes: reader.rest(),
  };
}
