import type { CallsJob } from '../../model/call-jobs.js';
import type { VisitorCall } from '../../model/calls.js';
import type { Exchange } from '../../model/jobs.js';
import type { VisitorRef } from '../../model/visitor.js';
import { encodeMessage } from '../message.js';
import { encode } from './runtime.js';

/**
 * An exchange that a new process runs by itself. The first one costs milliseconds of lazy
 * compilation, which would count against a caller's slice.
 */
export function rehearsal(): Uint8Array {
  const visitor = (serial: number) => ({ captures: null, serials: [serial], locale: null });
  const asUpdater = { returnsItsChange: false, changesItsArgument: false, dropsFields: false };
  const sources = ['(value) => { value.count++; }', '(map) => map.set("key", map.get("key"))'];
  const values = [encode({ count: 0, tags: ['text'] }, 'value')];
  const [map, key, window] = ['map', 'key', { ttlMs: 0, renewTtl: false }];
  const calls: VisitorCall<VisitorRef>[] = [
    { kind: 'updateKey', map, key, visitor: visitor(-1), initial: null, returning: null, window },
    { kind: 'update', maps: [map], argument: 'one', visitor: visitor(-2) },
  ];
  const job: CallsJob = {
    ...{ kind: 'calls', now: 0, isolated: null },
    maps: [{ map, size: 1, keys: [key], values, expiries: [0] }],
    calls: calls.map((call) => ({ puts: [], call, seed: '', mayChangeObjects: true })),
  };
  const definitions = sources.map((source, at) => {
    return { serial: -1 - at, source, names: [], asUpdater, setsVariable: false };
  });
  const exchange: Exchange = { softMs: 1000, forgetsCode: false, definitions, jobs: [job] };
  return encodeMessage(exchange);
}
