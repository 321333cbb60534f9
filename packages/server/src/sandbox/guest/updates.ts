import { SojournError } from '@sojourn/serializer/runtime';
import { type CallOutcome, type SandboxCall, STEP_WRITE_BYTES, type Updater } from '../jobs.js';
import { elementSource } from '../pipeline/chain.js';
import { packWrites, type TransactionWrite } from '../transaction-writes.js';
import { sameBytes } from '../unsaved.js';
import { slipOf } from '../update-result.js';
import { current } from './ambient.js';
import { SANDBOX } from './evaluator.js';
import type { KnownEntries } from './known-entries.js';
import { build, decode, encode, encodeStored } from './runtime.js';
import { countOutput, sliceIsOver } from './slice.js';

/** Gives the value that an entry is to have. */
export function buildUpdate(updater: Updater): (start: Uint8Array, key: string) => unknown {
  const visit = build(updater.visitor);
  const { serial } = current;
  return (start, key) => {
    current.serial = serial;
    const value = decode(start);
    const returned = visit(value, key);
    const hasChanged = (): boolean =>
      !sameBytes(encode(value, 'value'), encode(decode(start), 'value'));
    const slip = slipOf(updater, value, returned, hasChanged);
    if (slip !== undefined) throw new SojournError('INVALID_ARGUMENT', slip);
    return returned === undefined ? value : returned;
  };
}

/**
 * Stops before an entry that fails, so that the next step fails there with all before it stored. A slip
 * is a fault of the updater and not of one entry, so it fails the whole step.
 */
export function changeEach(
  { slots, stages, updater }: Extract<SandboxCall, { kind: 'changeEach' }>,
  known: KnownEntries,
): CallOutcome {
  const elementsOf = elementSource(SANDBOX, stages);
  const update = updater && buildUpdate(updater);
  const writes: (TransactionWrite & { slot: number })[] = [];
  let [done, bytes] = [0, 0];
  for (const slot of slots) {
    const [key, before] = [known.keys[slot] as string, known.values[slot]];
    current.key = key;
    try {
      if (before && (stages.length === 0 || elementsOf(decode(before), key).length > 0)) {
        const value = update && encodeStored(update(before, key));
        writes.push({
          slot,
          map: 0,
          key,
          value,
          ttlMs: 0,
          expiresAt: known.expiries[slot] as number,
        });
        bytes += value?.length ?? 0;
      }
    } catch (thrown) {
      const isSlip = thrown instanceof SojournError && thrown.code === 'INVALID_ARGUMENT';
      if (done === 0 || isSlip) throw thrown;
      break;
    }
    done++;
    if (bytes > STEP_WRITE_BYTES || sliceIsOver()) break;
  }
  for (const { slot, value, expiresAt } of writes) known.put(slot, value, value ? expiresAt : 0);
  countOutput(bytes);
  return { kind: 'stepped', ms: 0, logs: null, done, writes: packWrites(writes) };
}
