import { decodeDefinition, type IndexDefinition } from '../../indexes/definition.js';
import { decodeTrigger, type TriggerDefinition } from '../../triggers/definition.js';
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
  readonly triggers: TriggerDefinition[] = [];
  entries = 0;

  add({ map, entries, definitions = [], triggers = [] }: Block): void {
    for (const bytes of triggers) this.triggers.push(decodeTrigger(bytes));
    for (const bytes of definitions)
      this.indexes.push({ map, definition: decodeDefinition(bytes), bytes });
    this.sizes.set(map, (this.sizes.get(map) ?? 0) + entries.length);
    this.entries += entries.length;
  }

  rows(): Row[] {
    return [...this.sizes].map(([name, size]) => ({ value: { name, size } }));
  }

  toString(): string {
    const { entries, indexes, triggers, sizes } = this;
    const parts = [counted(entries, 'entry', 'entries')];
    if (indexes.length > 0) parts.push(counted(indexes.length, 'index', 'indexes'));
    if (triggers.length > 0) parts.push(counted(triggers.length, 'trigger'));
    return `${new Intl.ListFormat('en-GB').format(parts)} of ${counted(sizes.size, 'map')}`;
  }
}
