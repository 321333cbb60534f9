import type { MapsArgument } from '@sojourn/serializer/protocol';
import { SojournError } from '@sojourn/serializer/runtime';
import type { SandboxCall } from '../jobs.js';
import { TRANSACTION_WAY_OUT, type TransactionWrite } from '../transaction-writes.js';
import { UnsavedChanges } from '../unsaved.js';
import type { KnownEntries } from './known-entries.js';
import { decode, encode, settings } from './runtime.js';
import { type RunState, TransactionMap } from './transaction-map.js';

type TransactCall = Extract<SandboxCall, { kind: 'transact' }>;

const WATCHING = {
  decode,
  encode(value: unknown): Uint8Array | undefined {
    try {
      return encode(value, 'value');
    } catch {
      return undefined;
    }
  },
  mutationCount: () => Number.NaN,
};

/** One run of a transaction's visitor. */
export class Transaction implements RunState {
  readonly known: KnownEntries;
  readonly writable: boolean;
  /** It went on without something that it read, so nothing that it does counts. */
  isVoid = false;
  wantsScan = false;
  usedSize = false;
  missCount = 0;
  standIn: unknown;
  /** Undefined if no change can be lost. */
  readonly unsaved: UnsavedChanges | undefined;
  /** One for each of the call's maps. A map that is named twice has one for both. */
  readonly #maps: TransactionMap[] = [];
  #writtenBytes = 0;

  constructor(known: KnownEntries, { maps, writable, mayChangeObjects }: TransactCall) {
    this.known = known;
    this.writable = writable;
    this.unsaved = writable && mayChangeObjects ? new UnsavedChanges(WATCHING) : undefined;
    for (const [position, index] of maps.entries()) {
      const earlier = this.#maps[maps.indexOf(index)];
      this.#maps.push(earlier ?? new TransactionMap(this, known.map(index), position));
    }
  }

  /** What the visitor gets. It is made for each run, so there is nothing on it to leave state in. */
  argument(form: MapsArgument): unknown {
    const views = this.#maps.map((map) => map.view());
    if (form === 'one') return views[0];
    return form === 'array' ? views : Object.fromEntries(form.map((name, at) => [name, views[at]]));
  }

  missedKeys(): string[][] {
    return this.#maps.map((map, at) => (map.position === at ? [...map.missed] : []));
  }

  writes(): TransactionWrite[] {
    return this.#maps.flatMap((map, at) => (map.position === at ? [...map.writes.values()] : []));
  }

  /** Shows the writes to the job's later calls. */
  publish(): void {
    if (this.known.isShared) for (const map of this.#maps) map.publish();
  }

  /** With 0 it only checks again, in case the visitor caught the error. */
  addWritten(bytes: number): void {
    this.#writtenBytes += bytes;
    if (this.#writtenBytes <= settings.transactionBytes) return;
    throw new SojournError(
      'TOO_LARGE',
      `The transaction's writes are past the limit transactionBytes (${settings.transactionBytes}). ` +
        TRANSACTION_WAY_OUT,
    );
  }
}
