// Finds the stored answers of writes that are sent again, or whose commit may have been stored.
import { compareKeys } from '@sojourn/serializer/protocol';
import { required } from '../base/invariant.js';
import type { Services } from '../transaction/services.js';
import { type Answer, failed, unknownOutcome } from './answer.js';
import type { Call } from './call.js';
import type { Progress } from './delivery.js';
import { unpackReceipts } from './receipts.js';

/** Of `receiptMs`. A resend's age leaves out its time on the way, so its receipt may be older. */
const TRUSTED_AGE = 0.9;

function progressIn({ payload, error }: Answer): Progress | undefined {
  if (error === null || payload === null) return undefined;
  return typeof payload === 'number' ? payload : (payload as string[])[0];
}

function isFurther(progress: Progress, than: Progress | undefined): boolean {
  if (than === undefined) return true;
  return typeof than === 'string' ? compareKeys(progress as string, than) > 0 : +progress > than;
}

/** The answers of the calls that must not run again. It also notes how far a call of several commits has come. */
export async function replaysOf(
  calls: readonly Call[],
  { store, limits, monitor }: Services,
): Promise<Map<Call, Answer>> {
  const replays = new Map<Call, Answer>();
  // The calls of one client on one map, by their ids. Their receipts are read together.
  const groups = new Map<string, Map<number, Call>>();
  for (const call of calls) {
    const { caller, map, delivery, id } = call;
    if (!delivery.mayHaveReceipt || caller.closed) continue;
    const name = `${caller.client} ${map.name}`;
    groups.set(name, (groups.get(name) ?? new Map()).set(id, call));
    if (
      delivery.firstSentAt === 0 ||
      Date.now() - delivery.firstSentAt < TRUSTED_AGE * limits.receiptMs
    )
      continue;
    const reason = `It was first sent too long ago for the limit receiptMs (${limits.receiptMs}).`;
    replays.set(call, failed(unknownOutcome(reason)));
  }
  for (const byId of groups.values()) {
    const fromId = Math.min(...byId.keys());
    const { map, caller } = required(byId.get(fromId), 'a group has a call');
    for await (const packs of store.receipts(map.name, caller.client, fromId)) {
      for (const [id, answer] of packs.flatMap((pack) => [...unpackReceipts(pack)])) {
        const [call, progress] = [byId.get(id), progressIn(answer)];
        if (call === undefined) continue;
        if (progress === undefined) {
          monitor.replays.inc(1);
          replays.set(call, answer);
        } else if (isFurther(progress, call.delivery.progress)) call.delivery.progress = progress;
      }
    }
  }
  return replays;
}
