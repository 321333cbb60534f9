import { decodeValue } from '@sojourn/serializer/internal';
import { runSubscription } from '../../src/live/subscription.js';
import { runView } from '../../src/live/views/view-watch.js';
import { runWatch } from '../../src/live/watch.js';
import { MAPS, visitor } from './operations.js';
import { isVisible } from './rules.js';

const length = 1;
/** One is looked up, one runs on every change, and one needs the sandbox. */
const FILTERS = [
  [(marks) => marks.length === length, { length }],
  [(marks) => marks.length % 2 === 0],
  [(marks) => /^[xzu]/.test(marks[0])],
];
/** The same as views. */
const VIEWS = [
  (map) => [...map.entries()].filter(([, marks]) => marks.length === 1),
  (map) =>
    [...map.keys()].map((key) => [key, map.get(key)]).filter(([, marks]) => marks.length % 2 === 0),
  (map) => [...map].filter(([, marks]) => /^[xzu]/.test(marks[0])),
];
const PASSING = ['STORE_UNAVAILABLE', 'OUTCOME_UNKNOWN', 'CURSOR_EXPIRED'];

const show = (entries) => JSON.stringify([...entries].sort(([a], [b]) => (a < b ? -1 : 1)));

/** A subscription, a watch or a view that follows one map through every fault, as the real client does. */
export class SimulatedLiveQuery {
  #server;
  #controller: AbortController | undefined;
  #cursor: string | null = null;
  #entries = new Map();
  #result;

  constructor(
    readonly kind: 'subscription' | 'count' | 'entries' | 'view',
    readonly world,
  ) {
    this.map = MAPS[world.random(MAPS.length)];
    this.filter = FILTERS[world.random(FILTERS.length)];
    this.isUser = world.random(2) === 0;
  }

  get isOpen() {
    return this.#server?.isDead === false;
  }

  close() {
    this.#controller?.abort(this.world.abandoned);
    this.#server = undefined;
  }

  open(server) {
    this.close();
    this.#server = server;
    this.#controller = new AbortController();
    const { signal } = this.#controller;
    this.#run(server, signal).catch((error) => {
      if (signal.aborted || server.isDead) return;
      this.#server = undefined;
      if (!PASSING.includes(error.code)) this.world.faults.push(error.stack);
      if (error.code !== 'CURSOR_EXPIRED') return;
      this.#cursor = null;
      this.#entries.clear();
    });
  }

  /** Whether it shows what a query of these entries would give. */
  agreesWith(entries) {
    const [filter] = this.filter;
    const wanted = entries.filter(
      ([, marks]) => (!this.isUser || isVisible(marks)) && filter(marks),
    );
    if (this.kind === 'count') return this.#result === wanted.length;
    return (
      show(this.kind === 'subscription' ? this.#entries : (this.#result ?? [])) === show(wanted)
    );
  }

  async #run(server, signal) {
    const { services, engine } = server;
    const signIn = this.isUser ? server.signIn : undefined;
    const filter = visitor((text) => services.code.admit(text), ...this.filter);
    const stages = [{ kind: 'filter', visitor: filter }];
    const query = { map: this.map, range: {}, index: null, stages };
    const caller = { ...this.world.outsider(), signIn };
    const heard = (listener) => (message) => signal.aborted || server.isDead || listener(message);
    const moveTo = heard((cursor) => {
      this.#cursor = cursor;
    });
    const stream = {
      ...{ quota: caller.quota, signal, hasRoom: true, room: async () => {}, print() {} },
      ...{ sendReady: moveTo, sendProgress: moveTo },
      sendChanges: heard((changes) => changes.map((change) => this.#apply(change))),
      sendResult: heard((result) => {
        this.#result = decodeValue(result);
        this.world.seen.results++;
      }),
    };
    if (this.kind === 'view') {
      const view = visitor(
        (text) => services.code.admit(text),
        VIEWS[FILTERS.indexOf(this.filter)],
      );
      const call = { kind: 'applyTo', maps: [this.map], argument: 'one', visitor: view };
      const afterCalls = (map) => engine.afterCalls(caller, map);
      return runView(services, { call, signIn, afterCalls }, stream);
    }
    const takeSnapshot = () => engine.snapshot(caller, this.map, {});
    if (this.kind !== 'subscription')
      return runWatch(
        services,
        { query, terminal: { kind: this.kind }, signIn, takeSnapshot },
        stream,
      );
    if (this.#cursor !== null) this.world.seen.resumes++;
    const request = { query, initial: true, after: this.#cursor, signIn, takeSnapshot };
    return runSubscription(services, request, stream);
  }

  #apply({ cursor, key, value, previous }) {
    const { faults, seen } = this.world;
    const [before, after] = [previous, value].map((bytes) => bytes && decodeValue(bytes));
    if (`${before}` !== `${this.#entries.get(key) ?? null}`)
      faults.push(`A subscriber of ${this.map} missed a change of ${key}, or got one twice.`);
    if (this.isUser && after && !isVisible(after)) faults.push('A user got a hidden entry.');
    if (after) this.#entries.set(key, after);
    else this.#entries.delete(key);
    this.#cursor = cursor;
    seen.changes++;
  }
}
