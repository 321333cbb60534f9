import { encodeFrame, type ServerMessage } from '@sojourn/serializer/protocol';
import type { WebSocket } from 'ws';

const FRAME_BYTES = 1024 * 1024;
const HIGH_WATER_BYTES = 4 * 1024 * 1024;
const MESSAGE_OVERHEAD = 32;

/**
 * Sends a tick's messages in one frame. While the peer does not read, they wait here unencoded, so
 * that a value which many of them hold is in memory once.
 */
export class Outbox {
  readonly #socket: WebSocket;
  readonly #onChange: (congested: boolean) => void;
  #messages: ServerMessage[] = [];
  #sizes: number[] = [];
  #waitingBytes = 0;
  #writingBytes = 0;
  #scheduled = false;
  #congested = false;
  #whenEmpty: (() => void) | undefined;

  constructor(socket: WebSocket, onChange: (congested: boolean) => void) {
    this.#socket = socket;
    this.#onChange = onChange;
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
    while (this.#messages.length > 0 && this.#writingBytes < HIGH_WATER_BYTES) {
      let count = 0;
      let bytes = 0;
      while (count < this.#sizes.length && bytes < FRAME_BYTES)
        bytes += this.#sizes[count++] as number;
      this.#sizes.splice(0, count);
      this.#waitingBytes -= bytes;
      this.#writingBytes += bytes;
      this.#socket.send(encodeFrame(this.#messages.splice(0, count)), () => {
        this.#writingBytes -= bytes;
        this.#flush();
        this.#gauge();
      });
    }
    if (this.#messages.length === 0) this.#whenEmpty?.();
  }

  #gauge(): void {
    const congested = this.#waitingBytes + this.#writingBytes > HIGH_WATER_BYTES;
    if (congested === this.#congested) return;
    this.#congested = congested;
    this.#onChange(congested);
  }
}
