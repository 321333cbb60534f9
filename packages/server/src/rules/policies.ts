import type { Limits } from '../base/limits.js';
import { BoundRule } from './bound-rule.js';
import type { Claims } from './claims.js';
import type { RuleBook } from './rule-book.js';
import { Visibility } from './visibility.js';

const MAX_POLICIES = 256;

/** What the rules let one user do with one map. */
export interface Policy {
  /** Undefined if every entry is visible. */
  readonly visibility: Visibility | undefined;
  /** Undefined if nothing may be written. */
  readonly write: BoundRule | undefined;
}

export interface PolicySource {
  /** The user's claims and facts, encoded. Undefined while everything is denied. */
  readonly user?: Uint8Array | undefined;
  policyOf(map: string): Policy;
}

const DENIED: Policy = { visibility: Visibility.NOTHING, write: undefined };

/** The policies of one state of a user's claims and facts. */
export class Policies implements PolicySource {
  /** The state that replaced this one. */
  next: Policies | undefined;
  readonly #rules: RuleBook;
  readonly #claims: Claims | undefined;
  readonly #limits: Limits;
  readonly #byMap = new Map<string, Policy>();

  /** With no `claims`, everything is denied. */
  constructor(rules: RuleBook, claims: Claims | undefined, limits: Limits) {
    this.#rules = rules;
    this.#claims = claims;
    this.#limits = limits;
  }

  get user(): Uint8Array | undefined {
    return this.#claims?.encoded;
  }

  policyOf(map: string): Policy {
    const claims = this.#claims;
    if (claims === undefined) return DENIED;
    const known = this.#byMap.get(map);
    if (known !== undefined) return known;
    const { read, write } = this.#rules.find(map);
    const policy = {
      visibility: read ? Visibility.of(read, claims, map, this.#limits) : Visibility.NOTHING,
      write: write && new BoundRule(write, [claims], map),
    };
    if (this.#byMap.size === MAX_POLICIES) this.#byMap.clear();
    this.#byMap.set(map, policy);
    return policy;
  }

  /** What was allowed all the time from this state until now. It is for data of an unknown moment in that time. */
  untilNow(): PolicySource {
    const states: Policies[] = [];
    for (let state: Policies | undefined = this; state; state = state.next) states.unshift(state);
    if (states.length === 1) return this;
    return {
      user: states[0]?.user,
      policyOf: (map) => commonPolicy(states.map((state) => state.policyOf(map))),
    };
  }
}

function commonPolicy(policies: readonly Policy[]): Policy {
  const [first, ...others] = policies.flatMap(({ write }) => write ?? []);
  return {
    visibility: Visibility.common(policies.map(({ visibility }) => visibility)),
    write:
      first && others.length === policies.length - 1 ? BoundRule.common(first, others) : undefined,
  };
}
