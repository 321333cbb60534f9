import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { setTimeout as pause } from 'node:timers/promises';
import { SojournError } from '@sojourn/serializer';
import { Up } from '@sojourn/serializer/protocol';
import { WebSocketServer } from 'ws';
import { tooMany } from '../base/errors.js';
import { bufferBytes, frameBytes } from '../base/limits.js';
import type { Settings } from '../base/options.js';
import { SharedSlice } from '../base/pacing.js';
import type { LiveServices } from '../live/live.js';
import type { Access, Identity } from './access.js';
import { type Account, Accounts } from './accounts.js';
import { Connection, type Host } from './connection.js';
import { HandshakeDelays } from './handshake-delays.js';
import type { Unsent } from './outbox.js';
import { faultOf } from './refusal.js';
import type { Greeting } from './session.js';

const HEARTBEAT_MS = 30_000;
/** About as many calls as a round takes. The rest of a burst waits as bytes, which cost the collector nothing. */
const INTAKE_MS = 1;
/** Sockets past the limit that are still let in, to be told why they cannot stay. */
const SPARE_SOCKETS = 64;
/** What a socket may send before it has shown a token. */
const MAX_ANONYMOUS_BYTES = 96 * 1024;

function refuseUpgrade(socket: Duplex, status: string, reason: string): void {
  const head = `HTTP/1.1 ${status}\r\nConnection: close\r\nContent-Type: text/plain\r\n`;
  socket.end(`${head}Content-Length: ${Buffer.byteLength(reason)}\r\n\r\n${reason}`, () =>
    socket.destroy(),
  );
}

/** Lets clients in, and keeps track of their connections. */
export class Gateway implements Host {
  readonly services: LiveServices;
  readonly intake = new SharedSlice(INTAKE_MS);
  readonly unsent: Unsent;
  draining = false;
  readonly access: Access;
  readonly #accounts = new Accounts();
  readonly #delays = new HandshakeDelays();
  readonly #origins: ReadonlySet<string>;
  readonly #sockets: WebSocketServer;
  readonly #connections = new Set<Connection>();
  readonly #byClient = new Map<string, Connection>();
  readonly #heartbeat: NodeJS.Timeout;
  /** Since the last scrape, by tag: a labelled counter is too slow for each request. */
  readonly #requests = new Float64Array(64);
  #onEmpty: (() => void) | undefined;

  constructor(services: LiveServices, access: Access, { allowedOrigins }: Settings) {
    const { monitor, limits } = services;
    this.services = services;
    this.access = access;
    this.unsent = { bytes: 0, maxBytes: bufferBytes(limits) };
    this.#origins = new Set(allowedOrigins);
    this.#sockets = new WebSocketServer({
      noServer: true,
      clientTracking: false,
      maxPayload: frameBytes(limits),
    });
    this.#heartbeat = setInterval(() => this.#checkPulses(), HEARTBEAT_MS).unref();

    const total = (field: 'callsInFlight' | 'openEnded') => () =>
      [...this.#connections].reduce((sum, { session }) => sum + (session?.[field] ?? 0), 0);
    monitor.gauge('connections', 'Open connections.', () => this.#byClient.size);
    monitor.gauge('calls_in_flight', 'Calls that are not answered yet.', total('callsInFlight'));
    monitor.gauge('subscriptions', 'Open subscriptions, watches and streams.', total('openEnded'));
    monitor.gauge('unsent_bytes', 'Messages that wait for their sockets.', () => this.unsent.bytes);
    const requests = monitor.counter('requests', 'Requests, by kind.', ['kind'], () => {
      for (const [kind, tag] of Object.entries(Up)) {
        if (tag >= Up.Maps) requests.inc({ kind }, this.#requests[tag]);
      }
      this.#requests.fill(0);
    });
  }

  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    socket.on('error', () => {});
    const { origin } = request.headers;
    // A browser lets any page open a WebSocket to any address, loopback included.
    if (origin !== undefined && !this.#origins.has(origin) && !this.#origins.has('*')) {
      this.services.monitor.log.warn({ origin }, 'refused a web page; --allow-origin lets it in');
      refuseUpgrade(socket, '403 Forbidden', 'This origin is not allowed. See --allow-origin.\n');
    } else if (
      this.draining ||
      this.#connections.size >= this.services.limits.connections + SPARE_SOCKETS
    ) {
      refuseUpgrade(socket, '503 Service Unavailable', 'The server is stopping or full.\n');
    } else {
      this.#sockets.handleUpgrade(request, socket, head, (webSocket) => {
        const connection = new Connection(webSocket, this, request.socket.remoteAddress ?? '');
        this.#connections.add(connection);
        let received = 0;
        socket.on('data', (chunk: Buffer) => {
          connection.bytesArrived();
          received += chunk.length;
          if (connection.session === undefined && received > MAX_ANONYMOUS_BYTES) connection.drop();
        });
      });
    }
  }

  authenticate(token: string | null, address: string): Identity | Promise<Identity> {
    const identity = this.access.authenticate(token);
    const delayMs = this.#delays.beforeWelcome(address);
    if (!(identity instanceof Promise) && delayMs === 0) return identity;
    const wait = (ms: number): Promise<void> => pause(ms, undefined, { ref: false });
    return Promise.resolve(identity).then(
      (found) => (delayMs === 0 ? found : wait(delayMs).then(() => found)),
      async (error: Error) => {
        const isGuess = faultOf(error) === 'wrong';
        const fields = { address, reason: error.message };
        this.services.monitor.log[isGuess ? 'warn' : 'info'](
          fields,
          'refused a connection with no valid token',
        );
        if (isGuess) await wait(this.#delays.afterFailure(address));
        throw error;
      },
    );
  }

  admit(connection: Connection, { client, epoch }: Greeting, identity: Identity): Account {
    const { limits, monitor } = this.services;
    const earlier = this.#byClient.get(client);
    if (earlier === undefined && this.#byClient.size >= limits.connections) {
      throw tooMany('connections', 'connections', limits, 'Share one client within a process.');
    }
    if ((earlier?.session?.epoch ?? -1) >= epoch) {
      throw new SojournError('DISCONNECTED', 'This client has a newer connection.');
    }
    // The new connection is about to send the old one's calls again. Only one of them may run.
    earlier?.drop();
    const account = this.#accounts.find(identity.account);
    account.demandRoom('connections');
    this.#byClient.set(client, connection);
    monitor.log.debug({ [identity.signIn ? 'user' : 'token']: identity.name }, 'connected');
    return account;
  }

  count(tag: number): void {
    this.#requests[tag] = (this.#requests[tag] as number) + 1;
  }

  closed(connection: Connection): void {
    const client = connection.session?.client ?? '';
    this.#connections.delete(connection);
    if (this.#byClient.get(client) === connection) this.#byClient.delete(client);
    if (this.#connections.size === 0) this.#onEmpty?.();
  }

  /** Waits up to `drainMs` for the calls that have begun. */
  async close(): Promise<void> {
    this.draining = true;
    clearInterval(this.#heartbeat);
    if (this.#connections.size === 0) return;
    const dropAll = (): void => {
      for (const connection of this.#connections) connection.drop();
    };
    const timer = setTimeout(dropAll, this.services.limits.drainMs);
    await new Promise<void>((resolve) => {
      this.#onEmpty = resolve;
      for (const connection of this.#connections) connection.drain();
    });
    clearTimeout(timer);
  }

  #checkPulses(): void {
    this.#accounts.forgetIdle();
    for (const connection of this.#connections) {
      if (!connection.heard && !connection.isHeldBack) connection.drop();
      else connection.ping();
      connection.heard = false;
    }
  }
}
