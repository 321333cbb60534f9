export interface SocketEvents {
  open(): void;
  /** Text frames arrive as null: the protocol has none. */
  frame(bytes: Uint8Array | null): void;
  /** May be called more than once; the first reason is the most telling. */
  closed(reason: string): void;
}

/** The part of a WebSocket that the client needs, the same in Node and in browsers. */
export interface Socket {
  send(frame: Uint8Array): void;
  /** Bytes handed to `send` that have not left yet. */
  unsentBytes(): number;
  /** Bytes received, counting those of a frame that is not whole yet; 0 where that is hidden. */
  receivedBytes(): number;
  /** Resolves once the socket no longer keeps the program running. */
  close(): Promise<void>;
  /** Lets go of a peer that may never answer. */
  destroy(): void;
}

export function describeClose(code: number, reason: string): string {
  return `the connection closed with code ${code}${reason && ` ${JSON.stringify(reason)}`}`;
}
