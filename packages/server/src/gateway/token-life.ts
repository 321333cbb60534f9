import { SojournError } from '@sojourn/serializer';
import type { SignIn } from '../rules/sign-in.js';
import type { Access } from './access.js';
import { faultOf, TokenRefusal, tokenExpired } from './refusal.js';

/** The wall clock can jump, as after a machine has slept, so it is read again this often. */
const MAX_TIMER_MS = 60_000;

/** Ends a signed-in user's connection when their token runs out, unless they renew it. */
export class TokenLife {
  readonly #signIn: SignIn;
  readonly #access: Access;
  readonly #end: (refusal: SojournError) => void;
  #timer: NodeJS.Timeout | undefined;
  #isStopped = false;

  constructor(signIn: SignIn, access: Access, end: (refusal: SojournError) => void) {
    this.#signIn = signIn;
    this.#access = access;
    this.#end = end;
    this.#schedule();
  }

  get leftMs(): number {
    const leftMs = Math.ceil(this.#signIn.claims.expiresAt - Date.now());
    return Math.max(0, Math.min(Number.MAX_SAFE_INTEGER, leftMs));
  }

  /** Resolves to why the old token stays, if it does. Rejects if the connection must end. */
  async renew(token: string): Promise<SojournError | undefined> {
    try {
      const claims = await this.#access.verify(token);
      if (claims.sub !== this.#signIn.claims.sub) {
        const message = 'The new token is of another user. Close the client, and connect again.';
        throw new TokenRefusal('wrong', message);
      }
      if (this.#isStopped) return undefined;
      await this.#signIn.renew(claims);
      if (!this.#isStopped) this.#schedule();
      return undefined;
    } catch (error) {
      if (error instanceof SojournError && faultOf(error) !== 'wrong') return error;
      throw error;
    }
  }

  stop(): void {
    this.#isStopped = true;
    clearTimeout(this.#timer);
  }

  #schedule(): void {
    clearTimeout(this.#timer);
    const check = (): void => (this.leftMs > 0 ? this.#schedule() : this.#end(tokenExpired()));
    this.#timer = setTimeout(check, Math.min(MAX_TIMER_MS, this.leftMs));
  }
}
