import { RowChanges } from '../store/spans.js';
import { bytesOfWrite, type MapChange, type Write } from '../store/store.js';
import type { Answer } from './answer.js';
import type { Call, Progress } from './call.js';
import { type MapState, StagedWrites } from './map-state.js';
import { interimAnswer, packReceipts } from './receipts.js';

// Past either, the next round waits for the commit.
const FULL_BYTES = 8 * 1024 * 1024;
const FULL_WRITES = 4096;
const INDEX_ROW_OVERHEAD = 128;

/** Writes and answers that become durable together, or not at all. */
export class Batch {
  readonly parts: StagedWrites[] = [];
  readonly calls: Call[] = [];
  readonly answers: Answer[] = [];
  bytes = 0;
  writeCount = 0;
  /** Otherwise it holds only reads, which wait for the commit whose writes they saw. */
  needsCommit = false;
  /** The receipt of a call that goes on after this batch. */
  #interim: { readonly call: Call; readonly answer: Answer } | undefined;

  get isEmpty(): boolean {
    return this.parts.length === 0;
  }

  get isFull(): boolean {
    return this.bytes > FULL_BYTES || this.writeCount > FULL_WRITES;
  }

  partOf(map: MapState): StagedWrites {
    if (map.open === undefined) {
      map.open = new StagedWrites(map, this);
      this.parts.push(map.open);
    }
    return map.open;
  }

  write(map: MapState, write: Write): void {
    const part = this.partOf(map);
    part.add(write);
    part.changesHead = this.needsCommit = true;
    this.bytes += bytesOfWrite(write);
    this.writeCount++;
    map.noteWrite(write.before, write.after);
  }

  writeIndexRow(map: MapState, row: string, isPresent: boolean): void {
    const part = this.partOf(map);
    part.indexRows ??= new RowChanges();
    part.indexRows.set(row, isPresent);
    part.changesHead = this.needsCommit = true;
    this.bytes += row.length + INDEX_ROW_OVERHEAD;
  }

  /** Only in a batch of its own, since the rounds after it must not begin before it is durable. */
  setCatalog(map: MapState, catalog: Uint8Array): void {
    const part = this.partOf(map);
    part.catalog = catalog;
    part.changesHead = this.needsCommit = true;
  }

  moveExpiry(map: MapState, next: number): void {
    this.partOf(map).changesHead = this.needsCommit = true;
    map.nextExpiry = next;
  }

  /** A write gets a commit even if it failed: its receipt keeps a retry from coming out another way. */
  hold(call: Call, answer: Answer): void {
    call.stage();
    this.calls.push(call);
    this.answers.push(answer);
    this.needsCommit ||= call.writes;
    if (call.writes) call.caller.budget?.spendOnReceipt(answer);
    if (answer.payload instanceof Uint8Array) this.bytes += answer.payload.length;
    const mayRunAgain = call.writes && call.earlyAnswer === undefined;
    for (const map of call.maps) {
      const part = this.partOf(map);
      // A read of a key that is written here waits anyway.
      if (!mayRunAgain || call.keys?.every((key) => part.latest.has(key))) continue;
      part.undecided ??= new Set();
      part.undecided.add(call.caller);
    }
  }

  noteProgress(call: Call, progress: Progress): void {
    this.#interim = { call, answer: interimAnswer(progress) };
  }

  /** Takes no more. Later writes to its maps go into another batch, on top of this one. */
  seal(): void {
    for (const part of this.parts) {
      part.map.open = undefined;
      part.map.committing = part;
    }
  }

  /** Also moves each map's head on. `isShared`: other servers write to the store too. */
  toChanges(isShared: boolean): MapChange[] {
    const time = Date.now();
    // A store of one server finds a client's receipts through any map, so one pack serves for all.
    const first = this.parts[0]?.map as MapState;
    const interim = this.#interim;
    const receipts = packReceipts(
      interim ? [...this.calls, interim.call] : this.calls,
      interim ? [...this.answers, interim.answer] : this.answers,
      (call) => (isShared ? call.map : first),
    );
    return this.parts.map(({ map, writes, changesHead, indexChanges }) => {
      const from = map.head;
      const own = receipts.get(map) ?? NO_RECEIPTS;
      // Another server may be running a call that gets its receipt here. A new revision fails its commit.
      const isFence = isShared && own.length > 0 && from.revision > 0;
      if (!changesHead && !isFence)
        return { map: map.name, from, commit: undefined, receipts: own };
      const stamp = Math.floor(Math.random() * 2 ** 48);
      const changed = indexChanges?.catalog;
      const catalog = changed?.length === 0 ? undefined : (changed ?? from.catalog);
      const { size, nextExpiry } = map;
      map.head = { revision: from.revision + 1, stamp, size, nextExpiry, catalog };
      const commit = { head: map.head, previousStamp: from.stamp, time, writes, indexChanges };
      return { map: map.name, from, commit, receipts: own };
    });
  }
}

const NO_RECEIPTS: MapChange['receipts'] = [];
