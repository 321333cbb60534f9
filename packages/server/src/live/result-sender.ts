import type { ResponseStream } from '../query/requester.js';

/** Sends the results of a watch. While its client is behind, only the latest result waits for it. */
export class ResultSender {
  readonly #stream: ResponseStream;
  #latest: Uint8Array | undefined;
  #sent: Uint8Array | undefined;
  /** Set while the client has no room. */
  #waiting: Promise<void> | undefined;

  constructor(stream: ResponseStream) {
    this.#stream = stream;
  }

  send(result: Uint8Array): void {
    this.#latest = result;
    if (this.#waiting !== undefined) return;
    const stream = this.#stream;
    if (!stream.hasRoom) {
      const resume = (): void => {
        this.#waiting = undefined;
        this.#write(this.#latest as Uint8Array);
      };
      this.#waiting = stream.room().then(resume, () => {});
    } else this.#write(result);
  }

  /** Resolves once the latest result so far, or a later one, is on its way. */
  async flushed(): Promise<void> {
    await this.#waiting;
  }

  #write(result: Uint8Array): void {
    if (this.#sent === undefined || Buffer.compare(this.#sent, result) !== 0)
      this.#stream.sendResult(result, this.#sent);
    // Watches that share their results can then share their patches too.
    this.#sent = result;
  }
}
