// The outcomes of writes, as a store keeps them: a frame of the version, then id, payload and error
// for each write.
import { SojournError } from '@sojourn/serializer';
import { decodeFrame, encodeFrame } from '@sojourn/serializer/protocol';
import type { Receipts } from '../store/store.js';
import type { Answer, Caller } from './caller.js';
import type { Operation } from './operation.js';

const VERSION = 1;

export function packReceipts(
  operations: readonly Operation[],
  answers: readonly Answer[],
): Receipts[] {
  // By client, not by connection: an old and a new connection of one client can share a commit.
  const packs = new Map<string, { caller: Caller; lastId: number; fields: unknown[] }>();
  for (let index = 0; index < operations.length; index++) {
    const { caller, id, writes } = operations[index] as Operation;
    if (!writes) continue;
    let pack = packs.get(caller.client);
    if (pack === undefined) {
      pack = { caller, lastId: id, fields: [VERSION] };
      packs.set(caller.client, pack);
    }
    const { payload, error } = answers[index] as Answer;
    if (caller.epoch > pack.caller.epoch) pack.caller = caller;
    pack.lastId = Math.max(pack.lastId, id);
    pack.fields.push(id, payload, error);
  }
  return Array.from(packs.values(), ({ caller: { client, epoch, floor }, lastId, fields }) => {
    return { client, epoch, floor, lastId, outcomes: encodeFrame(fields) };
  });
}

export function unpackReceipts(packs: readonly Uint8Array[]): Map<number, Answer> {
  const answers = new Map<number, Answer>();
  for (const pack of packs) {
    const fields = decodeFrame(pack);
    if (fields[0] !== VERSION) {
      throw new SojournError(
        'VERSION_MISMATCH',
        'A newer server wrote a receipt. Upgrade this one.',
      );
    }
    for (let at = 1; at < fields.length; at += 3) {
      answers.set(
        fields[at] as number,
        { payload: fields[at + 1], error: fields[at + 2] } as Answer,
      );
    }
  }
  return answers;
}
