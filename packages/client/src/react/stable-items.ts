import { isObject } from '@sojourn/serializer/arguments';
import { encodeValue, WIDEST_LIMITS } from '@sojourn/serializer/internal';
import type { Terminal } from '@sojourn/serializer/protocol';
import { bytesAsKey } from './query-key.js';

/** Puts the objects of a watch's last result into its next where they are equal, for `memo`. */
export class StableItems {
  readonly #terminal: Terminal[0] | 'view';
  /** By their encoding, which tells equal values of every type, wherever they have moved. */
  #items = new Map<string, object>();

  constructor(terminal: Terminal[0] | 'view') {
    this.#terminal = terminal;
  }

  /** Changes `result`, which nobody else may have yet. */
  restore(result: unknown): void {
    const [earlier, items] = [this.#items, new Map<string, object>()];
    const stable = (item: unknown): unknown => {
      if (!isObject(item)) return item;
      const key = bytesAsKey(encodeValue(item, 'result', WIDEST_LIMITS));
      // Equal items of one result stay distinct objects.
      if (items.has(key)) return item;
      const kept = earlier.get(key) ?? item;
      items.set(key, kept);
      return kept;
    };
    const restoreList = (list: unknown[]): void => {
      for (let at = 0; at < list.length; at++) list[at] = stable(list[at]);
    };

    const terminal = this.#terminal;
    if (terminal === 'toArray' || terminal === 'entries') restoreList(result as unknown[]);
    else if (terminal === 'page') restoreList((result as { entries: unknown[] }).entries);
    else if (terminal === 'groupBy' || terminal === 'groupReduce') {
      const groups = result as Map<unknown, unknown>;
      for (const [name, group] of groups) {
        if (terminal === 'groupBy') restoreList(group as unknown[]);
        groups.set(name, stable(group));
      }
    } else if (terminal === 'view' && Array.isArray(result)) restoreList(result);
    else if (
      terminal === 'view' &&
      isObject(result) &&
      Object.getPrototypeOf(result) === Object.prototype
    ) {
      // A view of a whole page has lists among its fields.
      for (const [name, field] of Object.entries(result)) {
        if (Array.isArray(field)) restoreList(field);
        Object.defineProperty(result, name, { value: stable(field) });
      }
    }
    this.#items = items;
  }
}
