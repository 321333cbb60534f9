import type { Exchange } from '../jobs.js';
import { encodeMessage } from '../message.js';
import { encode } from './runtime.js';

/**
 * An exchange that a new process runs by itself. The first one costs milliseconds of lazy
 * compilation, which would count against a caller's slice.
 */
export function rehearsal(): Uint8Array {
  const visitor = (serial: number) => ({ captures: null, serials: [serial], locale: null });
  const exchange: Exchange = {
    softMs: 1000,
    forgetsCode: false,
    definitions: [
      { serial: -1, source: '(value) => { value.count++; }', names: [] },
      { serial: -2, source: '(map) => map.set("key", map.get("key"))', names: [] },
    ],
    jobs: [
      {
        kind: 'calls',
        now: 0,
        seed: 0,
        sizes: [1],
        maps: [0],
        keys: ['key'],
        values: [encode({ count: 0, tags: ['text'] }, 'value')],
        expiries: [0],
        calls: [
          {
            kind: 'update',
            slot: 0,
            updater: {
              visitor: visitor(-1),
              returnsItsChange: false,
              changesItsArgument: false,
              dropsFields: false,
            },
            initial: null,
            returning: null,
            window: { ttlMs: 0, renewTtl: false },
          },
          {
            kind: 'transact',
            maps: [0],
            argument: 'one',
            visitor: visitor(-2),
            writable: true,
            mayChangeObjects: true,
            setsVariable: false,
          },
        ],
        isolated: null,
      },
    ],
  };
  return encodeMessage(exchange);
}
