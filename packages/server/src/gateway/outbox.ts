import { Down, encodeFrame, type ServerMessage } from '@sojourn/serializer/protocol';
import type { WebSocket } from 'ws';

const FRAME_BYTES = 1024 * 1024;
/** A socket tells only when a whole write has left, so on a slow link a long one looks like none. */
const PIECE_BYTES = 128 * 1024;
const HIGH_WATER_BYTES = 4 * 1024 * 1024;
const MESSAGE_OVERHEAD = 32;

/** About what these take in a message. Flow control counts in this. */
export function bytesOfItems(items: readonly (Uint8Array | string | null)[]): number {
  return items.reduce((bytes, item) => bytes + (item?.length ?? 0) + MESSAGE_OVERHEAD, 0);
}

/** What the outboxes of all connections hold. Past `maxBytes`, each is congested with one piece. */
export interface Unsent {
  bytes: number;
  readonly maxBytes: number;
}

export interface OutboxEvents {
  congestion(congested: boolean): void;
  /** A piece has left while it was congested, so the peer is reading. */
  progress(): void;
}

/**
 * Sends a tick's messages in one frame, and a long frame in pieces. While the peer does not read,
 * they wait here unencoded, so that a value which many of them hold is in memory once.
 */
export class Outbox {
  /** Whether a piece is a `Part` message, and not a WebSocket fragment, which a page cannot see. */
  sendsParts = false;
  readonly #socket: WebSocket;
  readonly #events: OutboxEvents;
  readonly #total: Unsent;
  /** Its part of the total. */
  #unsentBytes = 0;
  #messages: ServerMessage[] = [];
  #sizes: number[] = [];
  /** What is left of a frame whose first pieces were written. */
  #rest: Uint8Array | undefined;
  #waitingBytes = 0;
  #writingBytes = 0;
  #scheduled = false;
  #congested = false;
  #whenEmpty: (() => void) | undefined;

  constructor(socket: WebSocket, total: Unsent, events: OutboxEvents) {
    this.#total = total;
    this.#socket = socket;
    this.#events = events;
  }

  get congested(): boolean {
    return this.#congested;
  }

  /** `bytes` need only be about right. */
  send(message: ServerMessage, bytes = 0): void {
    this.#messages.push(message);
    this.#sizes.push(bytes + MESSAGE_OVERHEAD);
    this.#waitingBytes += bytes + MESSAGE_OVERHEAD;
    this.#gauge();
    if (this.#scheduled) return;
    this.#scheduled = true;
    process.nextTick(() => {
      this.#scheduled = false;
      this.#flush();
    });
  }

  /** Closes the socket after what was sent. */
  end(code: number): void {
    this.#whenEmpty = () => this.#socket.close(code);
    this.#flush();
  }

  #flush(): void {
    while (this.#rest !== undefined || this.#messages.length > 0) {
      if (this.#writingBytes >= PIECE_BYTES) return;
      this.#writePiece(this.#rest ?? this.#nextFrame());
    }
    this.#whenEmpty?.();
  }

  #nextFrame(): Uint8Array {
    let count = 0;
    let bytes = 0;
    while (count < this.#sizes.length && bytes < FRAME_BYTES)
      bytes += this.#sizes[count++] as number;
    this.#sizes.splice(0, count);
    this.#waitingBytes -= bytes;
    return encodeFrame(this.#messages.splice(0, count), bytes);
  }

  #writePiece(bytes: Uint8Array): void {
    const isLast = bytes.length <= PIECE_BYTES;
    const isPart = this.sendsParts && (!isLast || this.#rest !== undefined);
    const piece = isLast ? bytes : bytes.subarray(0, PIECE_BYTES);
    this.#rest = isLast ? undefined : bytes.subarray(PIECE_BYTES);
    this.#writingBytes += piece.length;
    const data = isPart ? encodeFrame([[Down.Part, piece, isLast]]) : piece;
    this.#socket.send(data, { fin: isPart || isLast }, () => {
      this.#writingBytes -= piece.length;
      if (this.#congested) this.#events.progress();
      this.#flush();
      this.#gauge();
    });
  }

  #gauge(): void {
    const unsentBytes = this.#waitingBytes + (this.#rest?.length ?? 0) + this.#writingBytes;
    const total = this.#total;
    // A closed socket calls back for every write, so its part comes down to nothing too.
    total.bytes += unsentBytes - this.#unsentBytes;
    this.#unsentBytes = unsentBytes;
    const congested = unsentBytes > (total.bytes > total.maxBytes ? PIECE_BYTES : HIGH_WATER_BYTES);
    if (congested === this.#congested) return;
    this.#congested = congested;
    this.#events.congestion(congested);
  }
}
