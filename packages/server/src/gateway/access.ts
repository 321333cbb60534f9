import { createHash, timingSafeEqual } from 'node:crypto';
import { SojournError } from '@sojourn/serializer';
import type { Grant, Token } from '../options.js';

export type Right = 'read' | 'write' | 'run';

const EVERYTHING: readonly Grant[] = [{ prefix: '', read: true, write: true, run: true }];

/** What one connection may do. */
export class Rights {
  /** For the log. Never the token itself. */
  readonly name: string;
  readonly #grants: readonly Grant[];

  constructor(name: string, grants: readonly Grant[]) {
    this.name = name;
    this.#grants = grants;
  }

  has(map: string, right: Right): boolean {
    return this.#grants.some((grant) => {
      return (
        grant[right] &&
        (grant.prefix === undefined ? grant.map === map : map.startsWith(grant.prefix))
      );
    });
  }

  /** Checking code costs time, and may record it, so only those who can run some may define any. */
  get runsCode(): boolean {
    return this.#grants.some(({ run }) => run);
  }

  demand(map: string, right: Right): void {
    if (this.#grants === EVERYTHING || this.has(map, right)) return;
    throw new SojournError(
      'FORBIDDEN',
      `This token has no "${right}" grant for the map ${JSON.stringify(map)}. ` +
        "Add one to the token in the server's configuration.",
    );
  }
}

function digest(token: string): Buffer {
  return createHash('sha256').update(token).digest();
}

export class Access {
  readonly #tokens: { readonly digest: Buffer; readonly rights: Rights }[];

  constructor(tokens: readonly (string | Token)[]) {
    this.#tokens = tokens.map((entry, index) => {
      const {
        token,
        name = `tokens[${index}]`,
        grants = EVERYTHING,
      } = typeof entry === 'string'
        ? ({ token: entry } as Partial<Token> & { token: string })
        : entry;
      return { digest: digest(token), rights: new Rights(name, grants) };
    });
  }

  /** Takes the same time whichever token matches, and however much of one does. */
  authenticate(token: string | null): Rights {
    if (this.#tokens.length === 0) return new Rights('anonymous', EVERYTHING);
    const given = digest(token ?? '');
    const [match] = this.#tokens.filter((known) => timingSafeEqual(known.digest, given));
    if (match !== undefined) return match.rights;
    throw new SojournError(
      'UNAUTHORIZED',
      token === null
        ? 'This server needs a token. Pass { token } to connect, or --token on the command line.'
        : 'This server does not know the token.',
    );
  }
}
