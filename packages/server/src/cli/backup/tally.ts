import { decodeDefinition, type IndexDefinition } from '../../indexes/definition.js';
import type { Row } from '../output/table.js';
import { counted } from '../units.js';
import type { Block } from './format.js';

/** Counts the entries of each map that pass by. */
export class Tally {
  readonly sizes = new Map<string, number>();
  readonly indexes: {
    readonly map: string;
    readonly definition: IndexDefinition;
    readonly bytes: Uint8Array;
  }[] = [];
  entries = 0;

  add({ map, entries, definitions = [] }: Block): void {
    for (const bytes of definitions)
      this.indexes.push({ map, definition: decodeDefinition(bytes), bytes });
    this.sizes.set(map, (this.sizes.get(map) ?? 0) + entries.length);
    this.entries += entries.length;
  }

  rows(): Row[] {
    return [...this.sizes].map(([name, size]) => ({ value: { name, size } }));
  }

  toString(): string {
    const indexes =
      this.indexes.length === 0 ? '' : ` and ${counted(this.indexes.length, 'index', 'indexes')}`;
    return `${counted(this.entries, 'entry', 'entries')}${indexes} of ${counted(this.sizes.size, 'map')}`;
  }
}
