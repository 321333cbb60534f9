import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { decodeFrame, encodeFrame, PROTOCOL_VERSION, Up } from '@sojourn/serializer/protocol';
import { WebSocket } from 'ws';

/** A client that says exactly what a test tells it to. */
export async function openWire(url, options = {}) {
  const socket = new WebSocket(url, options);
  const inbox = [];
  let arrived = () => {};
  socket.on('message', (frame) => {
    inbox.push(...decodeFrame(frame));
    arrived();
  });
  socket.on('close', () => {
    inbox.push('closed');
    arrived();
  });
  await once(socket, 'open');
  socket.on('error', () => {});
  const wire = {
    socket,
    send: (...messages) => socket.send(encodeFrame(messages)),
    async next() {
      while (inbox.length === 0) {
        await new Promise((resolve) => {
          arrived = resolve;
        });
      }
      return inbox.shift();
    },
    ask(...messages) {
      wire.send(...messages);
      return wire.next();
    },
    hello: (client = randomUUID(), epoch = 1, token = null) =>
      wire.ask([Up.Hello, PROTOCOL_VERSION, client, epoch, token]),
  };
  return wire;
}

export async function greetedWire(url, ...hello) {
  const wire = await openWire(url);
  await wire.hello(...hello);
  return wire;
}
