import type { Services } from '../transaction/services.js';
import { type Answer, failed, unknownOutcome } from './answer.js';
import type { Call } from './call.js';
import { findReceipts } from './receipts.js';

/** Of `receiptMs`. A resend's age leaves out its time on the way, so its receipt may be older. */
const TRUSTED_AGE = 0.9;

/** The answers of calls that must not run again. */
export type Replays = ReadonlyMap<Call, Answer>;

export async function replaysOf(
  calls: readonly Call[],
  { store, limits, monitor }: Services,
): Promise<Replays | undefined> {
  const retried = calls.filter((call) => call.delivery.mayHaveReceipt && !call.caller.closed);
  if (retried.length === 0) return undefined;
  const groups = new Map<string, Call[]>();
  for (const call of retried) {
    const name = `${call.caller.client} ${call.map.name}`;
    if (!groups.has(name)) groups.set(name, []);
    groups.get(name)?.push(call);
  }
  const replays = new Map<Call, Answer>();
  for (const group of groups.values()) {
    for (const [call, answer] of await findReceipts(store, group)) replays.set(call, answer);
  }
  monitor.replays.inc(replays.size);

  for (const call of retried) {
    const { firstSentAt } = call.delivery;
    const isTooOld = firstSentAt > 0 && Date.now() - firstSentAt >= TRUSTED_AGE * limits.receiptMs;
    if (replays.has(call) || !isTooOld) continue;
    const reason = `It was first sent too long ago for the limit receiptMs (${limits.receiptMs}).`;
    replays.set(call, failed(unknownOutcome(reason)));
  }
  return replays;
}
