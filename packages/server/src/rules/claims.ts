import { createHash } from 'node:crypto';
import { encodeValue, WIDEST_LIMITS } from '@sojourn/serializer/internal';
import type { User } from '../base/rule-types.js';

export function digestOf(...parts: (string | Uint8Array)[]): string {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(`${part.length} `).update(part);
  return hash.digest('base64url');
}

/** Which parts of the user a function can depend on. */
export interface ClaimUse {
  usesClaim(name: string): boolean;
  /** Whether it spells out `user.facts`. */
  readonly namesFacts: boolean;
  /** The only fields of `user.facts` that it reads. Undefined if it may read any. */
  readonly factNames: ReadonlySet<string> | undefined;
}

/** What a rule knows of a user: the claims of a verified token and, if the server keeps them, the facts. */
export class Claims {
  readonly sub: string;
  /** In milliseconds since 1970. */
  readonly expiresAt: number;
  readonly encoded: Uint8Array;
  readonly #fields: User;

  constructor(fields: User) {
    this.sub = fields.sub;
    this.expiresAt = 1000 * fields.exp;
    this.encoded = new Uint8Array(encodeValue(fields, 'claims', WIDEST_LIMITS));
    this.#fields = fields;
  }

  /** The token's own claim of that name is dropped, since its issuer must not stand in for the facts. */
  withFacts(facts: unknown): Claims {
    return new Claims({ ...this.#fields, facts });
  }

  /** Equal for users that the function cannot tell apart, and different for different users. */
  digest({ usesClaim, factNames }: ClaimUse): string {
    const used = Object.entries(this.#fields)
      .filter(([name]) => name === 'sub' || usesClaim(name))
      .map(([name, value]) => [name, name === 'facts' ? pick(value, factNames) : value]);
    return digestOf(encodeValue(used, 'claims', WIDEST_LIMITS));
  }
}

function pick(facts: unknown, names: ReadonlySet<string> | undefined): unknown {
  const isRecord = facts != null && Object.getPrototypeOf(facts) === Object.prototype;
  if (names === undefined || !isRecord) return facts;
  return Object.fromEntries(Object.entries(facts).filter(([name]) => names.has(name)));
}
