// The calls that change the triggers in a map's catalog.
import { SojournError } from '@sojourn/serializer';
import { compareKeys } from '@sojourn/serializer/protocol';
import { tooLarge } from '../base/errors.js';
import { TRIGGER_NOTICES_MAP } from '../base/system-maps.js';
import { encodeCatalog } from '../indexes/catalog-record.js';
import { STALE } from '../transaction/loaded-maps.js';
import { encodeTrigger } from '../triggers/definition.js';
import type { Trigger } from '../triggers/trigger.js';
import { type Answer, failed, NOTHING, succeeded } from './answer.js';
import type { Call } from './call.js';
import type { EngineContext } from './context.js';
import type { SetTrigger } from './request.js';
import { inPrivateRound, type Round } from './round.js';

type Stored = Pick<Trigger, 'name' | 'bytes'>;

export async function setTrigger(
  context: EngineContext,
  call: Call,
  { definition, isTrial }: SetTrigger,
): Promise<void> {
  const { limits, mapLimit, store } = context;
  const { map, name, maps } = definition;
  const bytes = encodeTrigger(definition);
  await store.checkGroup([...new Set([map, ...maps])]);
  const refusalOf = (others: readonly Stored[]): SojournError | undefined => {
    if (bytes.length > limits.triggerBytes) {
      const wayOut = 'Keep large data in a map that the trigger reads.';
      return tooLarge("A trigger's function with its captures", 'triggerBytes', limits, wayOut);
    }
    if (others.length >= limits.triggers)
      return tooLarge("The number of a map's triggers", 'triggers', limits, 'Drop one first.');
    return isTrial ? undefined : mapLimit.occupy(new Set([map]));
  };
  await context.locks.hold(call.maps, async () => {
    await changeTriggers(context, call, name, (round, others, existing) => {
      const refusal = refusalOf(others);
      if (refusal !== undefined) return failed(refusal);
      const isSame = existing !== undefined && Buffer.compare(existing.bytes, bytes) === 0;
      if (!isSame && !isTrial) stageTriggers(round, call, [...others, { name, bytes }]);
      return NOTHING;
    });
    // Under the lock, so that no timer is set through this server before the others can know of it.
    if (!store.local && !isTrial) await tellOtherServers(context);
  });
}

export function dropTrigger(context: EngineContext, call: Call, name: string): Promise<void> {
  return context.locks.hold(call.maps, () =>
    changeTriggers(context, call, name, (round, others, existing) => {
      if (existing !== undefined) stageTriggers(round, call, others);
      return succeeded(existing !== undefined);
    }),
  );
}

function changeTriggers(
  context: EngineContext,
  call: Call,
  name: string,
  change: (round: Round, others: readonly Stored[], existing: Stored | undefined) => Answer,
): Promise<void> {
  return inPrivateRound(context, call.maps, async (round) => {
    await round.open([call], 0, []);
    call.caller.signal.throwIfAborted();
    const { triggers } = round.catalogOf(call.map);
    const others = triggers.filter((trigger) => trigger.name !== name);
    const existing = triggers.find((trigger) => trigger.name === name);
    round.answer(call, round.replayOf(call) ?? change(round, others, existing));
  });
}

function stageTriggers(round: Round, { map }: Call, triggers: readonly Stored[]): void {
  const records = round.catalogOf(map).all.map(({ record }) => record);
  const sorted = triggers.toSorted((a, b) => compareKeys(a.name, b.name));
  round.batch.setCatalog(map, encodeCatalog(records, sorted));
}

/** If this fails, they learn of the trigger at their next survey of the maps. */
async function tellOtherServers(context: EngineContext): Promise<void> {
  const map = context.mapNamed(TRIGGER_NOTICES_MAP);
  const commit = async (round: Round): Promise<void> => {
    await round.open([], 0);
    round.batch.moveExpiry(map, map.nextExpiry);
  };
  await context.locks
    .holdLast(map, () => inPrivateRound(context, map.alone, commit))
    .catch((error: unknown) => {
      if (error === STALE) return tellOtherServers(context);
      if (!(error instanceof SojournError)) throw error;
    });
}
