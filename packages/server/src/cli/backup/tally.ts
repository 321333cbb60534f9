import type { Row } from '../output/table.js';
import { counted } from '../units.js';
import type { Block } from './format.js';

/** Counts the entries of each map that pass by. */
export class Tally {
  readonly sizes = new Map<string, number>();
  entries = 0;

  add({ map, entries }: Block): void {
    this.sizes.set(map, (this.sizes.get(map) ?? 0) + entries.length);
    this.entries += entries.length;
  }

  rows(): Row[] {
    return [...this.sizes].map(([name, size]) => ({ value: { name, size } }));
  }

  toString(): string {
    return `${counted(this.entries, 'entry', 'entries')} of ${counted(this.sizes.size, 'map')}`;
  }
}
