import type { Limits } from '../base/limits.js';
import type { Head, Snapshot } from '../store/store.js';
import type { Claims } from './claims.js';
import type { KeepFacts, KeptFacts } from './facts.js';
import { Policies, type Policy, type PolicySource } from './policies.js';
import type { RuleBook } from './rule-book.js';
import type { Visibility } from './visibility.js';

/** A snapshot of a whole map, and what its reader may see of it. */
export interface Sight {
  readonly snapshot: Snapshot;
  readonly visibility: Visibility | undefined;
}

/** The signed-in user of one connection. A renewal replaces the claims, and a write may change the facts. */
export class SignIn implements PolicySource {
  readonly rules: RuleBook;
  readonly #limits: Limits;
  readonly #listeners = new Set<() => void>();
  #claims: Claims;
  #policies: Policies;
  #keepFacts: KeepFacts | undefined;
  #facts: KeptFacts | undefined;

  constructor(rules: RuleBook, claims: Claims, limits: Limits) {
    this.rules = rules;
    this.#claims = claims;
    this.#limits = limits;
    this.#policies = this.#makePolicies();
  }

  get claims(): Claims {
    return this.#claims;
  }

  /** Undefined if the server has no facts. */
  get facts(): KeptFacts | undefined {
    return this.#facts;
  }

  /** By the facts as far as they are known. They may judge only what was read before a `confirm`. */
  get policies(): Policies {
    return this.#policies;
  }

  get user(): Uint8Array | undefined {
    return this.#policies.user;
  }

  policyOf(map: string): Policy {
    return this.#policies.policyOf(map);
  }

  /** `close` must follow. */
  open(keepFacts: KeepFacts): void {
    this.#keepFacts = keepFacts;
    this.#facts = this.#keep(this.#claims);
    if (this.#facts?.result !== undefined) this.#change();
  }

  close(): void {
    this.#keepFacts = undefined;
    this.#facts?.release();
  }

  /** The old claims stay until the facts that go with the new ones are known. */
  async renew(claims: Claims): Promise<void> {
    const facts = this.#keep(claims);
    let dropped = facts;
    try {
      // The usual renewal keeps the facts that it had, and so works while the store is down.
      if (facts !== undefined && facts.result === undefined) await confirm(facts);
      if (this.#facts !== undefined && this.#keepFacts === undefined) return;
      [dropped, this.#facts, this.#claims] = [this.#facts, facts, claims];
      this.#change();
    } finally {
      dropped?.release();
    }
  }

  /**
   * Resolves once `policies` account for every write that any server has acknowledged by now, or had when
   * the maps of the facts were at `heads`.
   */
  async confirm(heads?: readonly Head[]): Promise<void> {
    const facts = this.#facts;
    if (facts === undefined) return;
    // A renewal may replace the facts meanwhile.
    await confirm(facts, heads).catch((error: unknown) => {
      if (facts === this.#facts) throw error;
    });
    if (facts !== this.#facts) await this.confirm();
  }

  /**
   * Takes a snapshot under facts that held from before it until after it. If they have changed, it takes
   * another. If they change again, it shows only what all of them do.
   */
  async see(
    map: string,
    take: () => Promise<[Snapshot, headsOfFacts: readonly Head[] | undefined]>,
  ): Promise<Sight> {
    for (let isRepeat = false; ; isRepeat = true) {
      const before = this.#policies;
      const [snapshot, heads] = await take();
      await this.confirm(heads).catch((error: unknown) => {
        snapshot.close();
        throw error;
      });
      if (isRepeat || before === this.#policies)
        return { snapshot, visibility: before.untilNow().policyOf(map).visibility };
      snapshot.close();
    }
  }

  /**
   * Calls `listener` whenever the visible entries become others than those of `shown` or of its last
   * call, which may be at once. Returns the way to stop.
   */
  onVisibilityChange(
    map: string,
    shown: Visibility | undefined,
    listener: (visibility: Visibility | undefined) => void,
  ): () => void {
    let id = shown?.id;
    const compare = (): void => {
      const { visibility } = this.policyOf(map);
      if (visibility?.id === id) return;
      id = visibility?.id;
      listener(visibility);
    };
    this.#listeners.add(compare);
    compare();
    return () => void this.#listeners.delete(compare);
  }

  #keep(claims: Claims): KeptFacts | undefined {
    const { facts: definition } = this.rules;
    const facts: KeptFacts | undefined =
      definition &&
      this.#keepFacts?.(definition, claims, () => void (facts === this.#facts && this.#change()));
    return facts;
  }

  #makePolicies(): Policies {
    const result = this.#facts?.result;
    const claims = this.rules.facts ? result && this.#claims.withFacts(result.value) : this.#claims;
    return new Policies(this.rules, claims, this.#limits);
  }

  #change(): void {
    const policies = this.#makePolicies();
    this.#policies.next = policies;
    this.#policies = policies;
    for (const listener of this.#listeners) listener();
  }
}

async function confirm(facts: KeptFacts, heads?: readonly Head[]): Promise<void> {
  await facts.sync(heads);
  await facts.settle();
}
