// A transaction's map, as an interpreted function sees it.
import type { TransactionMap } from '../semantics/transaction-map.js';
import { giveUp, spend } from './budget.js';
import { checkData, Handle, isRecord, number, Sequence, text } from './values.js';

const RANGE_STEPS = 100;

/** The shared methods check their arguments outside the budget, so only plain data gets there. */
function asKey(key: unknown): unknown {
  spend(text(key).length);
  return key;
}

function asOptions(options: unknown): unknown {
  if (options === undefined) return options;
  checkData(options);
  return isRecord(options) ? options : giveUp('operation');
}

export class MapHandle extends Handle {
  readonly #map: TransactionMap;

  constructor(map: TransactionMap) {
    super();
    spend(10);
    this.#map = map;
  }

  read(name: string): unknown {
    return name === 'size' ? this.#map.size : giveUp('operation');
  }

  invoke(name: string, [first, second, third]: readonly unknown[]): unknown {
    const map = this.#map;
    switch (name) {
      case 'get':
      case 'has':
      case 'delete':
      case 'ttl':
        return map[name](asKey(first));
      case 'set':
        return map.set(asKey(first), second, asOptions(third));
      case 'expire':
        return map.expire(asKey(first), second === null ? second : number(second));
      case 'keys':
      case 'values':
      case 'entries':
        return new Sequence(this.iterator(first, name));
      default:
        return giveUp('operation');
    }
  }

  iterator(
    options?: unknown,
    method: 'keys' | 'values' | 'entries' = 'entries',
  ): Iterator<unknown> {
    const bounds = Object.values(asOptions(options) ?? {});
    spend(
      bounds.reduce(
        (steps, bound) => steps + (typeof bound === 'string' ? bound.length : 0),
        RANGE_STEPS,
      ),
    );
    return this.#map.iterate(method, options);
  }
}
