// Tells whether a map's triggers would refuse an entry of an import, before that clears or writes anything.
import type { Trial } from '@sojourn/serializer/protocol';
import { newSeed } from '../base/seed.js';
import type { TrialRequest } from '../indexes/trial.js';
import type { Occasion } from '../transaction/cascade.js';
import { STALE } from '../transaction/loaded-maps.js';
import { loadEntries } from '../transaction/pipeline.js';
import { triggerStepOf } from '../transaction/write-plans.js';
import { errorOfFault } from '../triggers/faults.js';
import type { Caller } from './caller.js';
import type { EngineContext } from './context.js';
import { inPrivateRound, withReach } from './round.js';

/** A refusal counts only if the trigger has read nothing, since the import itself may change what it reads. */
export function tryTriggers(
  context: EngineContext,
  caller: Caller,
  { map: name, entries }: TrialRequest,
): Promise<Trial['refusal']> {
  const map = context.mapNamed(name);
  return withReach(context, map.alone, (locked) =>
    inPrivateRound(context, locked, async (round) => {
      await round.open([], 0);
      round.checkReach([map]);
      if (round.catalogOf(map).triggers.length === 0) return null;
      const keys = entries.map(({ key }) => key);
      const source = { maps: map.alone, keysIn: () => keys };
      if ((await loadEntries(round, [source], context.limits.transactionBytes)) === 0) return null;
      const occasions = entries.map(({ key, value }): Occasion => {
        const before = round.read(map, key);
        const writes = [{ map, key, before, after: { value, expiresAt: 0 } }];
        const cause = { seed: newSeed(), user: undefined, failed: undefined };
        return { ...cause, firesTriggers: true, writesIn: () => writes };
      });
      const step = triggerStepOf(round);
      for (let at = 0; at < occasions.length; ) {
        caller.signal.throwIfAborted();
        step.renewShare();
        const results = await step.fireAll(occasions.slice(at));
        if (results.length === 0) throw round.timerRefusal() ?? STALE;
        at += results.length;
        const { fault, restsOnReads } = results.at(-1) ?? {};
        if (fault === undefined || restsOnReads) continue;
        const hasFullSight = caller.readsAll?.(round.mapsReachedBy(map.alone)) === true;
        return { at: at - 1, message: errorOfFault(fault, hasFullSight).message };
      }
      return null;
    }),
  );
}
