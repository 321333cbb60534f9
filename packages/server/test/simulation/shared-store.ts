import { SojournError } from '@sojourn/serializer';
import { Semaphore } from '../../src/base/semaphore.js';

const NEVER = new Promise(() => {});

/**
 * Lets several servers use one store as they use Redis: over a link that is slow and fails, with
 * commits that can lose to another server's, and with each client's old connections fenced off.
 */
export class SharedStore {
  /** One in this many commits fails, before or after it is stored. */
  failureOdds = Infinity;
  readonly #commits = new Semaphore(1);
  /** By map and client. */
  readonly #epochs = new Map<string, number>();

  constructor(
    readonly store,
    readonly world,
  ) {}

  /** What `server` sees. Once it is dead, nothing that it asks is sent or answered. */
  linkFor(server) {
    const { store, world } = this;
    const travel = () => new Promise((resolve) => setTimeout(resolve, world.random(3)));
    const remote =
      (work) =>
      async (...args) => {
        if (server.isDead) return NEVER;
        await travel();
        const outcome = work(...args);
        await outcome.catch(() => {});
        await travel();
        return server.isDead ? NEVER : outcome;
      };
    const passedOn = ['maps', 'snapshot', 'snapshots', 'snapshotAt', 'readLog', 'trim'];
    return {
      ...Object.fromEntries(passedOn.map((name) => [name, remote(store[name].bind(store))])),
      ...{
        id: store.id,
        secret: store.secret,
        local: undefined,
        isOneGroup: world.random(2) === 0,
      },
      read: remote((requests, maxBytes) =>
        this.#commits.hold(() => this.#read(requests, maxBytes)),
      ),
      commit: remote((changes) => this.#commits.hold(() => this.#commit(changes))),
      receipts: store.receipts.bind(store),
      follow: (map, listener) =>
        store.follow(
          map,
          remote(async () => listener()),
        ),
      admit: (bytes) => store.admit(bytes),
      checkGroup: async () => {},
      claim: async () => {},
      release() {},
    };
  }

  async #read(requests, maxBytes) {
    const results = await this.store.read(requests, maxBytes);
    return requests.map(({ map, clients = [] }, at) => {
      return { ...results[at], epochs: clients.map((client) => this.#epochOf(map, client)) };
    });
  }

  async #commit(changes) {
    const { random, seen } = this.world;
    const failure = this.failureOdds < Infinity && random(this.failureOdds) === 0 ? random(3) : -1;
    if (failure === 0) throw new SojournError('STORE_UNAVAILABLE', 'The link is down.');
    const receipts = changes.flatMap(({ map, receipts }) => receipts.map((each) => [map, each]));
    const isFenced = receipts.some(
      ([map, { client, epoch }]) => epoch < this.#epochOf(map, client),
    );
    const isStored = failure !== 1 && !isFenced && (await this.store.commit(changes));
    for (const [map, { client, epoch }] of isStored ? receipts : [])
      this.#epochs.set(`${map} ${client}`, epoch);
    if (failure > 0) throw new SojournError('OUTCOME_UNKNOWN', 'The link broke.');
    if (!isStored) seen.conflicts++;
    return isStored;
  }

  #epochOf(map, client) {
    return this.#epochs.get(`${map} ${client}`) ?? 0;
  }
}
