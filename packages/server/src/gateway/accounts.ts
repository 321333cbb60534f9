import { SojournError } from '@sojourn/serializer';
import type { Limits } from '../base/limits.js';
import type { AccountLimits } from '../base/options.js';
import { Quota } from '../sandbox/quota.js';
import { WriteBudget } from '../transaction/write-budget.js';

/** Its record of runaways outlasts its connections, or reconnecting would wipe it. */
const KEEP_MS = 600_000;

type Resource = keyof AccountLimits;

const WORDS: Record<Resource, [what: string, wayOut: string]> = {
  connections: ['connections', 'Close some, or share one client.'],
  callsInFlight: ['unanswered calls', 'Wait for some.'],
  subscriptions: ['subscriptions, watches and streams', 'Close some.'],
};

export interface AccountTerms {
  readonly id: string;
  readonly of: 'user' | 'token';
  readonly limits: AccountLimits;
  /** For a user: the limits that size what they may write. */
  readonly budgets?: Limits;
}

/** What all the connections of one user, or of one token, use together. */
export class Account {
  readonly quota = new Quota();
  readonly used: Record<Resource, number> = { connections: 0, callsInFlight: 0, subscriptions: 0 };
  readonly budget: WriteBudget | undefined;
  lastUsedAt = 0;
  readonly #terms: AccountTerms | undefined;

  constructor(terms: AccountTerms | undefined) {
    this.#terms = terms;
    this.budget = terms?.budgets && new WriteBudget(terms.budgets);
  }

  demandRoom(resource: Resource): void {
    const terms = this.#terms;
    const limit = terms?.limits[resource];
    if (terms === undefined || limit === undefined || this.used[resource] < limit) return;
    const [what, wayOut] = WORDS[resource];
    const name = terms.of === 'user' && resource === 'connections' ? 'userConnections' : resource;
    const message = `Too many ${what} of this ${terms.of}: the limit ${name} is ${limit}. ${wayOut}`;
    throw new SojournError('OVERLOADED', message);
  }
}

export class Accounts {
  readonly #accounts = new Map<string, Account>();

  find(terms: AccountTerms | undefined): Account {
    const account = (terms && this.#accounts.get(terms.id)) ?? new Account(terms);
    if (terms !== undefined) this.#accounts.set(terms.id, account);
    account.lastUsedAt = performance.now();
    return account;
  }

  /** Called every now and then. */
  forgetIdle(): void {
    const now = performance.now();
    for (const [id, account] of this.#accounts) {
      if (account.used.connections > 0) account.lastUsedAt = now;
      else if (now - account.lastUsedAt > KEEP_MS && account.budget?.isFull !== false)
        this.#accounts.delete(id);
    }
  }
}
