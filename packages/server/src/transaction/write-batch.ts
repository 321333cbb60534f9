import { CostMeter } from '../base/cost.js';
import type { Write } from '../model/entry.js';
import { RowChanges } from '../model/spans.js';
import { bytesOfWrite } from '../store/store.js';
import { type MapState, StagedWrites } from './map-state.js';

/** Staged writes that become durable together, or not at all. */
export class WriteBatch {
  readonly parts: StagedWrites[] = [];
  /** Counts the writes and the index rows. */
  readonly meter = new CostMeter();
  writeCount = 0;
  /** Otherwise the batch holds only reads, which wait for the commit whose writes they saw. */
  needsCommit = false;

  get isEmpty(): boolean {
    return this.parts.length === 0;
  }

  partOf(map: MapState): StagedWrites {
    if (map.open === undefined) {
      map.open = new StagedWrites(map);
      this.parts.push(map.open);
    }
    return map.open;
  }

  write(map: MapState, write: Write): void {
    const part = this.partOf(map);
    part.add(write);
    part.changesHead = this.needsCommit = true;
    this.meter.add(bytesOfWrite(write));
    this.writeCount++;
    map.noteWrite(write.before, write.after);
  }

  writeIndexRow(map: MapState, row: string, isPresent: boolean): void {
    const part = this.partOf(map);
    part.indexRows ??= new RowChanges();
    part.indexRows.set(row, isPresent);
    part.changesHead = this.needsCommit = true;
    this.meter.addIndexRow(row.length);
  }

  /** Only in a batch of its own, since the rounds after it must not begin before the catalog is durable. */
  setCatalog(map: MapState, catalog: Uint8Array): void {
    const part = this.partOf(map);
    part.catalog = catalog;
    part.changesHead = this.needsCommit = true;
  }

  moveExpiry(map: MapState, next: number): void {
    this.partOf(map).changesHead = this.needsCommit = true;
    map.nextExpiry = next;
  }

  /** Later writes to the batch's maps go into another batch, on top of this one. */
  seal(): void {
    for (const part of this.parts) {
      part.map.open = undefined;
      part.map.committing = part;
    }
  }
}
