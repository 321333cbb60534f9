import { createHash } from 'node:crypto';
import { encodeValue } from '@sojourn/serializer/internal';
import type { User } from '../base/rule-types.js';

export function digestOf(...parts: (string | Uint8Array)[]): string {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(`${part.length} `).update(part);
  return hash.digest('base64url');
}

/** What a verified token says of its user. */
export class Claims {
  readonly sub: string;
  /** In milliseconds since 1970. */
  readonly expiresAt: number;
  readonly encoded: Uint8Array;
  readonly #fields: User;

  constructor(fields: User) {
    this.sub = fields.sub;
    this.expiresAt = 1000 * fields.exp;
    this.encoded = new Uint8Array(encodeValue(fields, 'claims'));
    this.#fields = fields;
  }

  /** As text: `sub`, and the claims whose names pass the test. */
  select(isWanted: (name: string) => boolean): string {
    const fields = Object.entries(this.#fields);
    return JSON.stringify(fields.filter(([name]) => name === 'sub' || isWanted(name)));
  }
}
