// The requests that are not calls on one map. Each takes its place among the connection's calls at
// once, before it first waits.
import {
  Down,
  type MapCall,
  type Payload,
  type Request,
  Up,
  type WireEntry,
} from '@sojourn/serializer/protocol';
import type { Caller } from '../engine/caller.js';
import { tooLarge } from '../errors.js';
import type { LiveServices } from '../live/live.js';
import { runSubscription } from '../live/subscription.js';
import { runWatch } from '../live/watch.js';
import { collectQuery, runQuery } from '../query/query-run.js';
import { type Channel, costOf } from '../query/requester.js';
import type { Snapshot } from '../store/store.js';
import type { Rights } from './access.js';
import type { Admission } from './admission.js';

export interface Scope {
  readonly services: LiveServices;
  readonly caller: Caller;
  readonly rights: Rights;
  readonly admission: Admission;
}

export type OtherRequest = Exclude<Request, MapCall>;

export async function handle(
  request: OtherRequest,
  scope: Scope,
  channel: Channel,
): Promise<Payload> {
  if (request[0] === Up.Maps) return readableMaps(scope);
  if (request[0] === Up.Dump) return dump(request[2], scope, channel);

  const { services, caller, admission } = scope;
  const pipeline = admission.pipeline(request);
  const takeSnapshot = (): Promise<Snapshot> => services.engine.snapshot(caller, pipeline.map);
  if (request[0] === Up.Subscribe) {
    const [, , , , , initial, after] = request;
    return runSubscription(services, { pipeline, initial, after, takeSnapshot }, channel);
  }
  const terminal =
    request[0] === Up.Stream ? undefined : admission.terminal(pipeline.map, request[5]);
  const source = await takeSnapshot();
  const job = { pipeline, source, live: false, requester: channel };
  try {
    if (terminal === undefined) {
      for await (const items of runQuery<'stream'>(services, { ...job, sink: ['stream'] })) {
        const cost = costOf(items);
        channel.send([Down.Items, channel.id, cost, items], cost);
        await channel.room();
      }
      return null;
    }
    if (request[0] === Up.Watch)
      return await runWatch(services, pipeline, terminal, source, channel);
    const [result] = await collectQuery<'terminal'>(services, {
      ...job,
      sink: ['terminal', terminal],
    });
    return result ?? null;
  } finally {
    source.close();
  }
}

async function readableMaps({ services, rights }: Scope): Promise<string[]> {
  return (await services.engine.maps()).filter((map) => rights.has(map, 'read'));
}

async function dump(named: string[] | null, scope: Scope, channel: Channel): Promise<null> {
  const { services, caller, admission } = scope;
  const maps = [...new Set(named ?? (await readableMaps(scope)))];
  if (maps.length > services.limits.maps)
    throw tooLarge('The number of maps', 'maps', services.limits);
  for (const map of maps) admission.map(map, 'read');
  const taken = await Promise.allSettled(maps.map((map) => services.engine.snapshot(caller, map)));
  try {
    for (const [index, snapshot] of taken.entries()) {
      if (snapshot.status === 'rejected') throw snapshot.reason;
      for await (const { keys, values, expiries } of snapshot.value.scan({})) {
        const entries = keys.map((key, row) => [key, values[row], expiries[row]] as WireEntry);
        const cost = costOf(keys) + costOf(values);
        channel.send([Down.Entries, channel.id, cost, maps[index] as string, entries], cost);
        await channel.room();
      }
    }
    return null;
  } finally {
    for (const snapshot of taken) if (snapshot.status === 'fulfilled') snapshot.value.close();
  }
}
