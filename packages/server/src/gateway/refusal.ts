import { SojournError } from '@sojourn/serializer';

/**
 * - `wrong`: it is no token of this server's, and may be a guess.
 * - `expired`: it was one.
 * - `unverified`: it is not valid yet, or the keys that could tell are out of reach, so it is worth
 *   showing again.
 */
type Fault = 'wrong' | 'expired' | 'unverified';

export class TokenRefusal extends SojournError {
  readonly fault: Fault;

  constructor(fault: Fault, message: string) {
    super('UNAUTHORIZED', message);
    this.fault = fault;
  }
}

/** `instanceof` holds for every `SojournError`. */
export function faultOf(error: unknown): Fault | undefined {
  return (error as Partial<TokenRefusal> | undefined)?.fault;
}

export function tokenExpired(): TokenRefusal {
  const wayOut =
    'Connect with a new one. If the option token is a function, the client asks it for one.';
  return new TokenRefusal('expired', `The token has expired. ${wayOut}`);
}
