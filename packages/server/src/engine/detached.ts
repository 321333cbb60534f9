// The calls that are carried out by themselves.
import { clear, getMany, setMany, size } from './bulk.js';
import type { Call } from './call.js';
import type { EngineContext } from './context.js';
import { execute } from './execute.js';
import { dropIndex } from './index-calls.js';
import { runIsolated } from './isolated-call.js';
import { inLockedRound } from './round.js';
import { dropTrigger, setTrigger } from './trigger-calls.js';

/** Leaves the call done, or else detached or queued, to be selected again. */
export async function runDetached(context: EngineContext, call: Call): Promise<void> {
  const { request, maps } = call;
  if (call.factsCheck?.mustWait) return call.factsCheck.wait();
  if (maps.length > 1) await context.store.checkGroup(call.mapNames);
  if (call.route === 'own process') return runIsolated(context, call);
  switch (request.kind) {
    case 'clear':
      return clear(context, call);
    case 'size':
      return size(context, call);
    case 'getMany':
      return getMany(context, call, request.keys);
    case 'setMany':
      return setMany(context, call, request);
    case 'dropIndex':
      return dropIndex(context, call, request.name);
    case 'setTrigger':
      return setTrigger(context, call, request);
    case 'dropTrigger':
      return dropTrigger(context, call, request.name);
    case 'createIndex':
    case 'snapshot':
      await request.run();
      return call.moveTo('done');
    default:
      await inLockedRound(context, maps, (round) => execute(round, [call]));
  }
}
