import { once } from 'node:events';
import { connect } from '@sojourn/client';
import {
  checkClientMessage,
  Down,
  decodeFrame,
  encodeFrame,
  PROTOCOL_VERSION,
  Up,
} from '@sojourn/serializer/protocol';
import { onTestFinished } from 'vitest';
import { WebSocketServer } from 'ws';
import { until } from './until.js';

const LIMITS = {
  keyBytes: 1024,
  valueBytes: 8 << 20,
  sourceBytes: 256 << 10,
  nesting: 256,
  frameBytes: 40 << 20,
  callsInFlight: 1024,
  codeHandles: 1024,
  codeBytes: 2 << 20,
  receiptMs: 600_000,
};

/** One connection, as the server sees it. */
class Peer {
  frames = [];
  #taken = new Set();

  constructor(socket) {
    this.socket = socket;
    socket.on('message', (data) => {
      const messages = decodeFrame(data);
      for (const message of messages) checkClientMessage(message);
      this.frames.push(messages);
    });
  }

  all(...tags) {
    return this.frames.flat().filter((message) => tags.includes(message[0]));
  }

  /** Waits for the next message with this tag that was not yet taken. */
  async take(tag) {
    const message = await until(() => this.all(tag).find((each) => !this.#taken.has(each)));
    this.#taken.add(message);
    return message;
  }

  send(...messages) {
    this.socket.send(encodeFrame(messages));
  }

  /** Resolves once the client has read all that was sent, and its reaction has arrived. */
  async sync() {
    for (let trip = 0; trip < 2; trip++) {
      this.socket.ping();
      await once(this.socket, 'pong');
    }
  }

  cut() {
    this.socket.terminate();
  }
}

/** A server that says welcome and leaves the rest to the test, for what a real one rarely does. */
export async function scriptedServer(limits = {}) {
  const listener = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  await once(listener, 'listening');
  const server = {
    url: `ws://127.0.0.1:${listener.address().port}`,
    storeId: 'store',
    peers: [],
    greet(peer) {
      const shared = Object.entries({ ...LIMITS, ...limits });
      peer.send([Down.Welcome, PROTOCOL_VERSION, server.storeId, shared]);
    },
    peer: (index) => until(() => server.peers[index]),
    stop() {
      for (const socket of listener.clients) socket.terminate();
      listener.close();
    },
  };
  listener.on('connection', (socket) => {
    const peer = new Peer(socket);
    socket.once('message', () => {
      peer.hello = peer.all(Up.Hello)[0];
      server.peers.push(peer);
      server.greet(peer);
    });
  });
  onTestFinished(server.stop);
  return server;
}

/** A client on a scripted server, with its first connection and a map. */
export async function scripted({ limits, ...options } = {}) {
  const server = await scriptedServer(limits);
  const db = await connect(server.url, {
    reconnect: { minDelayMs: 1, maxDelayMs: 20 },
    ...options,
  });
  onTestFinished(() => {
    server.stop();
    return db.close();
  });
  return { server, db, peer: server.peers[0], map: db.map('m') };
}
