import { describeClose, type Socket, type SocketEvents } from './socket.js';

export function defer(task: () => void): void {
  queueMicrotask(task);
}

export function openSocket(url: string, _ca: string | undefined, events: SocketEvents): Socket {
  const socket = new WebSocket(url);
  socket.binaryType = 'arraybuffer';
  socket.onopen = events.open;
  socket.onmessage = ({ data }) =>
    events.frame(typeof data === 'string' ? null : new Uint8Array(data));
  // A browser never tells a page why.
  socket.onerror = () =>
    events.closed("the server is not reachable, or this page is not in its 'allowedOrigins'");
  socket.onclose = ({ code, reason }) => events.closed(describeClose(code, reason));

  return {
    send: (frame) => socket.send(frame),
    unsentBytes: () => socket.bufferedAmount,
    receivedBytes: () => 0,
    close: async () => socket.close(1000),
    destroy: () => socket.close(),
  };
}
