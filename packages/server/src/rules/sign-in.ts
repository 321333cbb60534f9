import type { Limits } from '../base/limits.js';
import { BoundRule } from './bound-rule.js';
import type { Claims } from './claims.js';
import type { RuleBook } from './rule-book.js';
import { Visibility } from './visibility.js';

const MAX_POLICIES = 256;

/** What the rules let one user do with one map. */
export interface Policy {
  readonly hasReadRule: boolean;
  /** Undefined if every entry is visible. */
  readonly visibility: Visibility | undefined;
  /** Undefined if nothing may be written. */
  readonly write: BoundRule | undefined;
}

/** The signed-in user of one connection, whose claims a renewal replaces. */
export class SignIn {
  readonly #rules: RuleBook;
  readonly #limits: Limits;
  readonly #policies = new Map<string, Policy>();
  readonly #listeners = new Set<() => void>();
  #claims: Claims;

  constructor(rules: RuleBook, claims: Claims, limits: Limits) {
    this.#rules = rules;
    this.#claims = claims;
    this.#limits = limits;
  }

  get claims(): Claims {
    return this.#claims;
  }

  policyOf(map: string): Policy {
    const known = this.#policies.get(map);
    if (known !== undefined) return known;
    const { read, write } = this.#rules.find(map);
    const policy = {
      hasReadRule: read !== undefined,
      visibility: read ? Visibility.of(read, this.#claims, map, this.#limits) : Visibility.NOTHING,
      write: write && new BoundRule(write, this.#claims, map),
    };
    if (this.#policies.size === MAX_POLICIES) this.#policies.clear();
    this.#policies.set(map, policy);
    return policy;
  }

  renew(claims: Claims): void {
    this.#claims = claims;
    this.#policies.clear();
    for (const listener of this.#listeners) listener();
  }

  /** Calls `listener` whenever a renewal changes which entries are visible. Returns the way to stop. */
  onVisibilityChange(map: string, listener: () => void): () => void {
    let id = this.policyOf(map).visibility?.id;
    const compare = (): void => {
      const earlier = id;
      id = this.policyOf(map).visibility?.id;
      if (id !== earlier) listener();
    };
    this.#listeners.add(compare);
    return () => void this.#listeners.delete(compare);
  }
}
