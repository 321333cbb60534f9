import { createHash, timingSafeEqual } from 'node:crypto';
import { SojournError } from '@sojourn/serializer';
import type { Settings, Token } from '../base/options.js';
import type { Claims } from '../rules/claims.js';
import { RuleBook } from '../rules/rule-book.js';
import { SignIn } from '../rules/sign-in.js';
import type { Services } from '../transaction/services.js';
import type { AccountTerms } from './accounts.js';
import type { JwtVerifier } from './jwt.js';
import { TokenRefusal } from './refusal.js';
import { EVERYTHING, type Rights, TokenRights, UserRights } from './rights.js';

/** Who is at the other end of a connection. */
export interface Identity {
  /** For the log. Never the token itself. */
  readonly name: string;
  readonly rights: Rights;
  /** Undefined for an anonymous client, each of whose connections counts by itself. */
  readonly account: AccountTerms | undefined;
  readonly signIn: SignIn | undefined;
}

const ANONYMOUS: Identity = {
  name: 'anonymous',
  rights: new TokenRights(EVERYTHING),
  account: undefined,
  signIn: undefined,
};

function digest(token: string): Buffer {
  return createHash('sha256').update(token).digest();
}

export class Access {
  readonly #services: Services;
  readonly #tokens: { readonly digest: Buffer; readonly identity: Identity }[];
  readonly #rules: RuleBook;
  readonly #anyCode: boolean;
  #verifier: JwtVerifier | undefined;

  private constructor(services: Services, { tokens, rules, facts, auth }: Settings) {
    this.#services = services;
    this.#rules = new RuleBook(services.runner, rules, facts);
    this.#anyCode = (auth?.anyCode ?? false) || services.code.hasAllowlist;
    this.#tokens = tokens.map((entry, index) => {
      const given: Partial<Token> & { token: string } =
        typeof entry === 'string' ? { token: entry } : entry;
      const { token, name = `tokens[${index}]`, grants = EVERYTHING, limits = {} } = given;
      const account = { id: `token ${index}`, of: 'token', limits } as const;
      const rights = new TokenRights(grants);
      return { digest: digest(token), identity: { name, rights, account, signIn: undefined } };
    });
  }

  /** Rejects for a rule that cannot travel. */
  static async open(services: Services, settings: Settings): Promise<Access> {
    const access = new Access(services, settings);
    const { auth, rules } = settings;
    if (auth === undefined) return access;
    await access.#checkFactsGroup();
    const { log } = services.monitor;
    if (Object.keys(rules).length === 0)
      log.warn('there are no rules, so signed-in users may do nothing; see --rules');
    access.#verifier = new (await import('./jwt.js')).JwtVerifier(auth, log);
    return access;
  }

  /** Takes the same time whichever of `tokens` matches, and however much of one does. */
  authenticate(token: string | null): Identity | Promise<Identity> {
    if (this.#tokens.length === 0 && this.#verifier === undefined) return ANONYMOUS;
    const given = digest(token ?? '');
    const [match] = this.#tokens.filter((known) => timingSafeEqual(known.digest, given));
    return match?.identity ?? this.verify(token).then((claims) => this.#signIn(claims));
  }

  async verify(token: string | null): Promise<Claims> {
    if (token !== null && this.#verifier !== undefined) return this.#verifier.verify(token);
    throw new TokenRefusal(
      'wrong',
      token === null
        ? 'This server needs a token. Pass { token } to connect, or --token on the command line.'
        : 'This server does not know the token.',
    );
  }

  close(): void {
    this.#verifier?.close();
  }

  /** A node that is down is no reason not to start. */
  async #checkFactsGroup(): Promise<void> {
    const maps = this.#rules.facts?.maps ?? [];
    if (maps.length < 2) return;
    await this.#services.store.checkGroup(maps).catch((cause: SojournError) => {
      if (cause.code !== 'INVALID_ARGUMENT') return;
      throw new SojournError(
        cause.code,
        `The maps of facts cannot be read at one moment. ${cause.message}`,
      );
    });
  }

  #signIn(claims: Claims): Identity {
    const { limits } = this.#services;
    const { userConnections: connections, callsInFlight, subscriptions } = limits;
    const signIn = new SignIn(this.#rules, claims, limits);
    return {
      name: claims.sub,
      rights: new UserRights(signIn, this.#anyCode),
      account: {
        id: `user ${claims.sub}`,
        of: 'user',
        limits: { connections, callsInFlight, subscriptions },
        budgets: limits,
      },
      signIn,
    };
  }
}
