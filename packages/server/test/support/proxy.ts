import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/**
 * A TCP proxy on loopback. `target` gives the server's URL at the moment of each connection. With
 * `bytesPerMs`, it is a slow link.
 */
export async function startProxy(target, bytesPerMs = Infinity) {
  const sockets = new Set();
  const toServer = new WeakSet();
  const state = { dropping: undefined, refusing: false, bytesUp: 0, bytesDown: 0 };
  const server = createServer({ noDelay: true }, (near) => {
    if (state.refusing) return void near.destroy();
    const far = connect({ port: Number(new URL(target()).port), host: '127.0.0.1', noDelay: true });
    const forward = (from, to, direction, counter) => {
      sockets.add(from);
      from.on('data', (chunk) => {
        state[counter] += chunk.length;
        if (state.dropping === direction) return;
        const [isWritten, delayMs] = [to.write(chunk), chunk.length / bytesPerMs];
        if (isWritten && delayMs < 1) return;
        from.pause();
        if (isWritten) setTimeout(() => from.resume(), delayMs);
        else to.once('drain', () => from.resume());
      });
      from.on('error', () => {});
      from.on('close', () => {
        sockets.delete(from);
        to.destroySoon();
      });
    };
    toServer.add(far);
    forward(near, far, 'up', 'bytesUp');
    forward(far, near, 'down', 'bytesDown');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const cut = () => {
    state.dropping = undefined;
    for (const socket of sockets) socket.destroy();
  };
  return {
    url: `ws://127.0.0.1:${server.address().port}`,
    state,
    /** Swallows what goes 'up' or 'down', until the next `cut`. */
    drop(direction) {
      state.dropping = direction;
    },
    /** Stops reading from the server, until the result is called. */
    hold() {
      const held = [...sockets].filter((socket) => toServer.has(socket));
      for (const socket of held) socket.pause();
      return () => held.map((socket) => socket.resume());
    },
    /** Ends every connection. New ones are let through, unless `state.refusing`. */
    cut,
    close() {
      cut();
      return new Promise((resolve) => server.close(resolve));
    },
  };
}
