import { decodeValue } from '@sojourn/serializer/internal';
import { Quota } from '../../src/sandbox/quota.js';
import type { HistoryEntry } from './history.js';
import type { Operation } from './operations.js';

/** Calls the engine as the real client does through the gateway, and records what it is told. */
export class SimulatedClient {
  readonly unanswered = new Map<number, { entry: HistoryEntry; sentAt: number }>();
  #connection;
  readonly #connections = [];
  #epoch = 0;
  #nextId = 1;

  constructor(
    readonly name: string,
    readonly world,
  ) {}

  make(operation: Operation) {
    const entry = { client: this.name, operation, madeAt: this.world.tick(), answeredAt: Infinity };
    this.world.history.add(entry);
    this.unanswered.set(this.#nextId, { entry, sentAt: 0 });
    this.#send(this.#nextId++);
  }

  /** Its answers are lost from now on, although the server does not know yet. */
  goDeaf() {
    if (this.#connection) this.#connection.isDeaf = true;
  }

  get isConnected() {
    return this.#connection?.server.isDead === false;
  }

  reconnect(server) {
    const earlier = this.#connection;
    // Another server does not hear of the new connection, and goes on with the old one's calls.
    this.goDeaf();
    if (this.isConnected) setTimeout(earlier.close, this.world.random(20));
    for (const each of this.#connections) if (each.server === server) each.close();
    const controller = new AbortController();
    const listeners = new Set<() => void>();
    const connection = {
      ...{ client: this.name, epoch: ++this.#epoch, floor: 0, quota: new Quota() },
      ...{ closed: false, congested: false, isDeaf: false, signal: controller.signal },
      server,
      signIn: this.name === 'u' ? server.signIn : undefined,
      answer: (id, answer) => connection.isDeaf || server.isDead || this.#receive(id, answer),
      print() {},
      supersede: () => {
        if (connection === this.#connection) this.world.faults.push(`${this.name} was superseded`);
        connection.close();
      },
      onWake: (listener) => listeners.add(listener),
      wake() {
        for (const listener of [...listeners]) if (listeners.delete(listener)) listener();
      },
      close: () => {
        connection.closed = true;
        controller.abort(this.world.abandoned);
        connection.wake();
      },
    };
    this.#connection = connection;
    this.#connections.push(connection);
    for (const id of this.unanswered.keys()) this.#send(id);
  }

  #send(id: number) {
    const connection = this.#connection;
    if (!this.isConnected) return;
    const { server } = connection;
    const call = this.unanswered.get(id);
    const { operation } = call.entry;
    const [floor = id] = [...this.unanswered].flatMap(([each, { entry }]) =>
      entry.operation.writes ? each : [],
    );
    connection.floor = floor;
    const request = operation.request((code) => server.services.code.admit(code));
    server.engine.submit(connection, id, request, operation.writes ? call.sentAt : 0);
    call.sentAt ||= Date.now();
  }

  #receive(id: number, { payload, error }) {
    const { entry } = this.unanswered.get(id);
    const { world } = this;
    this.unanswered.delete(id);
    world.seen[error?.code ?? 'answers']++;
    if (error?.code === 'OUTCOME_UNKNOWN') {
      // A commit that is on its way to a shared store may land at any later time.
      if (!world.isShared) entry.givenUpAt = world.tick();
      return;
    }
    entry.answeredAt = world.tick();
    if (error === null)
      entry.answer = payload instanceof Uint8Array ? decodeValue(payload) : payload;
    else if (['VISITOR_THREW', 'FORBIDDEN'].includes(error.code)) entry.answer = error.code;
    // It must have had no effect, so the rest must be explained without it.
    else if (error.code === 'STORE_UNAVAILABLE') world.history.delete(entry);
    else world.faults.push(`${entry.operation.name} failed: ${error.code} ${error.message}`);
  }
}
