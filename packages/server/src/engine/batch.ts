import { ROUND_COST } from '../base/cost.js';
import type { IndexChanges, MapChange } from '../store/store.js';
import type { MapState } from '../transaction/map-state.js';
import { WriteBatch } from '../transaction/write-batch.js';
import { type Answer, bytesOfAnswer } from './answer.js';
import type { Call } from './call.js';
import type { Progress } from './delivery.js';
import { interimAnswer, packReceipts } from './receipts.js';

/** Writes, and the answers that wait for them. */
export class Batch extends WriteBatch {
  readonly calls: Call[] = [];
  readonly answers: Answer[] = [];
  #answerBytes = 0;
  /** The receipt of a call that goes on after this batch. */
  #interim: { readonly call: Call; readonly answer: Answer } | undefined;

  /** The next round waits for the commit of a full batch. */
  get isFull(): boolean {
    return this.meter.cost + this.#answerBytes > ROUND_COST;
  }

  /** A write gets a commit even if it failed: its receipt keeps a retry from coming out another way. */
  hold(call: Call, answer: Answer): void {
    call.moveTo('staged');
    this.calls.push(call);
    this.answers.push(answer);
    this.needsCommit ||= call.writes;
    if (call.writes) call.caller.budget?.spendOnReceipt(bytesOfAnswer(answer));
    if (answer.payload instanceof Uint8Array) this.#answerBytes += answer.payload.length;
    const mayRunAgain = call.writes && call.delivery.earlyAnswer === undefined;
    for (const map of call.maps) {
      const part = this.partOf(map);
      // A read of a key that is written here waits anyway.
      if (!mayRunAgain || call.keys?.every((key) => part.latest.has(key))) continue;
      part.undecided ??= new Set();
      part.undecided.add(call.caller);
    }
  }

  noteProgress(call: Call, progress: Progress): void {
    this.#interim = { call, answer: interimAnswer(progress) };
  }

  /** Also moves each map's head on. `isShared`: other servers write to the store too. `rows` are of each part. */
  toChanges(isShared: boolean, rows: readonly (IndexChanges | undefined)[]): MapChange[] {
    const time = Date.now();
    // A store of one server finds a client's receipts through any map, so one pack serves for all.
    const first = this.parts[0]?.map as MapState;
    const interim = this.#interim;
    const receipts = packReceipts(
      interim ? [...this.calls, interim.call] : this.calls,
      interim ? [...this.answers, interim.answer] : this.answers,
      (call) => (isShared ? call.map : first),
    );
    return this.parts.map(({ map, writes, changesHead }, at) => {
      const indexChanges = rows[at];
      const from = map.head;
      const own = receipts.get(map) ?? NO_RECEIPTS;
      // Another server may be running a call that gets its receipt here. A new revision fails its commit.
      const isFence = isShared && own.length > 0 && from.revision > 0;
      if (!changesHead && !isFence)
        return { map: map.name, from, commit: undefined, receipts: own };
      const stamp = Math.floor(Math.random() * 2 ** 48);
      const changed = indexChanges?.catalog;
      const catalog = changed?.length === 0 ? undefined : (changed ?? from.catalog);
      const { size, nextExpiry } = map;
      map.head = { revision: from.revision + 1, stamp, size, nextExpiry, catalog };
      const commit = { head: map.head, previousStamp: from.stamp, time, writes, indexChanges };
      return { map: map.name, from, commit, receipts: own };
    });
  }
}

const NO_RECEIPTS: MapChange['receipts'] = [];
