// The outcomes of writes, as a store keeps them: a frame of the version, then id, payload and error
// for each write.
import { SojournError } from '@sojourn/serializer';
import {
  decodeFrame,
  encodeFrame,
  type Payload,
  type WireError,
} from '@sojourn/serializer/protocol';
import { required } from '../base/invariant.js';
import type { Receipts } from '../store/store.js';
import { type Answer, failed, unknownOutcome } from './answer.js';
import type { Call } from './call.js';
import type { Caller } from './caller.js';
import type { Progress } from './delivery.js';

const VERSION = 1;

interface Pack {
  caller: Caller;
  lastId: number;
  readonly fields: unknown[];
}

/** One pack for each client and each `Home` that `homeOf` gives its calls. */
export function packReceipts<Home>(
  calls: readonly Call[],
  answers: readonly Answer[],
  homeOf: (call: Call) => Home,
): Map<Home, Receipts[]> {
  // By client, not by connection: an old and a new connection of one client can share a commit.
  const homes = new Map<Home, Map<string, Pack>>();
  for (const [at, call] of calls.entries()) {
    const { caller, id } = call;
    if (!call.writes) continue;
    const home = homeOf(call);
    const packs = homes.get(home) ?? new Map<string, Pack>();
    homes.set(home, packs);
    let pack = packs.get(caller.client);
    if (pack === undefined) {
      pack = { caller, lastId: id, fields: [VERSION] };
      packs.set(caller.client, pack);
    }
    const { payload, error } = required(answers[at], 'a staged call has an answer');
    if (caller.epoch > pack.caller.epoch) pack.caller = caller;
    pack.lastId = Math.max(pack.lastId, id);
    pack.fields.push(id, payload, error && [error.code, error.message, error.thrown]);
  }
  const toReceipts = ({ caller: { client, epoch, floor }, lastId, fields }: Pack): Receipts => {
    return { client, epoch, floor, lastId, outcomes: encodeFrame(fields) };
  };
  return new Map(
    Array.from(homes, ([home, packs]) => [home, Array.from(packs.values(), toReceipts)]),
  );
}

export function* unpackReceipts(pack: Uint8Array): Generator<[id: number, answer: Answer]> {
  const fields = decodeFrame(pack);
  if (fields[0] !== VERSION) {
    throw new SojournError('VERSION_MISMATCH', 'A newer server wrote a receipt. Upgrade this one.');
  }
  for (let at = 1; at < fields.length; at += 3) {
    const [id, payload, failure] = fields.slice(at, at + 3) as [number, Payload, WireError | null];
    const [code, message = '', thrown = null] = failure ?? [];
    yield [
      id,
      { payload, error: code === undefined ? null : { code, message, thrown }, logs: null },
    ];
  }
}

/**
 * The receipt of a part that is not a call's last. It is a failure with a payload, so that a server
 * which cannot go on from it still gives a true answer.
 */
export function interimAnswer(progress: Progress): Answer {
  const payload = typeof progress === 'number' ? progress : [progress];
  return { ...failed(unknownOutcome('It stopped between two of its commits.')), payload };
}
