import { bufferBytes } from '../base/limits.js';
import type { Services } from '../transaction/services.js';

/** Reading so little again would cost more than holding it does. */
const FREE_BYTES = 4096;
/** A read that has waited this long is paused by its client, and not merely waiting for its turn. */
const PAUSED_MS = 1000;

/** A query, snapshot or export between two of its steps. */
export interface IdleRead {
  readonly heldBytes: number;
  /** Frees those bytes. The read then takes its rows from its snapshot again, with the same outcome. */
  release(): void;
}

/** One budget for the pages that all reads hold while they wait, for their client or for their turn. */
export class IdleReads {
  readonly #maxBytes: number;
  /** The longest waiting first. */
  readonly #reads = new Map<IdleRead, { readonly bytes: number; readonly since: number }>();
  #bytes = 0;

  constructor({ limits, monitor }: Pick<Services, 'limits' | 'monitor'>) {
    this.#maxBytes = bufferBytes(limits);
    monitor.gauge('idle_read_bytes', 'Estimated pages of waiting reads.', () => this.#bytes);
  }

  /**
   * Paused reads make room. If none is paused, the newcomer itself is released: reads take turns, so
   * releasing the one that has waited longest would make every read lose its pages before each step.
   */
  add(read: IdleRead): void {
    const bytes = read.heldBytes;
    if (bytes <= FREE_BYTES) return;
    const now = performance.now();
    for (const [oldest, { since }] of this.#reads) {
      if (this.#bytes + bytes <= this.#maxBytes) break;
      if (now - since < PAUSED_MS) return void read.release();
      this.delete(oldest);
      oldest.release();
    }
    this.#reads.set(read, { bytes, since: now });
    this.#bytes += bytes;
  }

  /** Before the read's next step, and at its end. */
  delete(read: IdleRead): void {
    this.#bytes -= this.#reads.get(read)?.bytes ?? 0;
    this.#reads.delete(read);
  }
}
