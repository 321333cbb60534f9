// Loaded only by a server that signs users in.
import {
  errors,
  type JWTPayload,
  type JWTVerifyGetKey,
  type JWTVerifyOptions,
  jwtVerify,
} from 'jose';
import type { Logger } from 'pino';
import type { Auth } from '../base/options.js';
import type { User } from '../base/rule-types.js';
import { Claims } from '../rules/claims.js';
import { KeySet } from './key-set.js';
import { faultOf, TokenRefusal, tokenExpired } from './refusal.js';

const WITH_SECRET = ['HS256', 'HS384', 'HS512'];
const WITH_PUBLIC_KEY = [
  ...['RS', 'PS', 'ES'].flatMap((family) => [256, 384, 512].map((bits) => `${family}${bits}`)),
  ...['EdDSA', 'Ed25519'],
];
/** For `nbf` alone: the issuer's clock may be a little ahead. */
const CLOCK_SKEW_SECONDS = 5;
const CLAIM_SETTINGS: Readonly<Record<string, string>> = {
  iss: " Compare it with the server's --jwt-issuer.",
  aud: " Compare it with the server's --jwt-audience.",
};

function mayNeedOtherKey(error: unknown): boolean {
  return (
    error instanceof errors.JWKSNoMatchingKey ||
    error instanceof errors.JWSSignatureVerificationFailed
  );
}

/** A private key, one that is too short, or one that cannot be imported. */
function isFaultOfKey(error: unknown): error is Error {
  return (
    error instanceof errors.JWKSInvalid ||
    error instanceof TypeError ||
    error instanceof DOMException
  );
}

export class JwtVerifier {
  readonly #keys: KeySet | Uint8Array;
  readonly #options: JWTVerifyOptions;
  readonly #claims: NonNullable<Auth['claims']>;

  constructor({ secret, jwksUrl, issuer = [], audience = [], claims = {} }: Auth, log: Logger) {
    this.#claims = claims;
    this.#keys =
      jwksUrl === undefined ? new TextEncoder().encode(secret) : new KeySet(jwksUrl, log);
    this.#options = {
      // By the key's kind, never by the token: a public key must not pass for a secret.
      algorithms: jwksUrl === undefined ? WITH_SECRET : WITH_PUBLIC_KEY,
      requiredClaims: ['sub', 'exp'],
      clockTolerance: CLOCK_SKEW_SECONDS,
      issuer: issuer.length > 0 ? [issuer].flat() : undefined,
      audience: audience.length > 0 ? [audience].flat() : undefined,
    };
  }

  /** Rejects with a `TokenRefusal`. */
  async verify(token: string): Promise<Claims> {
    let claims: Claims;
    try {
      const payload = await this.#payloadOf(token);
      if (typeof payload.sub !== 'string' || payload.sub === '')
        throw new TokenRefusal('wrong', 'The claim "sub" of the token must be a text.');
      this.#checkClaims(payload);
      claims = new Claims(payload as User);
    } catch (error) {
      throw this.#refusalOf(error);
    }
    if (claims.expiresAt <= Date.now()) throw tokenExpired();
    return claims;
  }

  close(): void {
    if (this.#keys instanceof KeySet) this.#keys.close();
  }

  #checkClaims(payload: JWTPayload): void {
    // RFC 7519, 4.1.3: a recipient that is not among a token's audiences must reject it.
    if (payload.aud !== undefined && !this.#options.audience && this.#claims.aud === undefined) {
      const cause = 'The token has the claim "aud", so it may have been made for another purpose.';
      throw new TokenRefusal('wrong', `${cause} If it is for this server, set --jwt-audience.`);
    }
    for (const [name, wanted] of Object.entries(this.#claims)) {
      const found = [payload[name]].flat().filter((each) => each !== undefined);
      // As text, since a flag cannot tell `true` from "true".
      const isWanted = (each: unknown): boolean =>
        typeof each !== 'object' && [wanted].flat().map(String).includes(String(each));
      if (wanted === undefined || found.some(isWanted)) continue;
      const fault = found.length === 0 ? 'is missing' : 'is not accepted';
      const cause = `The claim ${JSON.stringify(name)} of the token ${fault}.`;
      throw new TokenRefusal('wrong', `${cause} Compare it with the server's --jwt-claim.`);
    }
  }

  async #payloadOf(token: string): Promise<JWTPayload> {
    const keys = this.#keys;
    if (!(keys instanceof KeySet)) return (await jwtVerify(token, keys, this.#options)).payload;
    try {
      return await this.#verifyBy(token, async (...header) => {
        const known = await keys.known();
        if (known === undefined) throw new errors.JWKSNoMatchingKey();
        return known(...header);
      });
    } catch (error) {
      if (!mayNeedOtherKey(error)) throw error;
      const latest = await keys.latest();
      if (latest !== undefined) return this.#verifyBy(token, latest);
      if (!(error instanceof errors.JWKSNoMatchingKey)) throw error;
      const cause =
        "The server does not know the token's key, and cannot get the keys of --jwks-url";
      throw new TokenRefusal('unverified', `${cause}. See its log, and try again later.`);
    }
  }

  async #verifyBy(token: string, keys: JWTVerifyGetKey): Promise<JWTPayload> {
    try {
      return (await jwtVerify(token, keys, this.#options)).payload;
    } catch (error) {
      if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error;
      // The token does not say which.
      for await (const key of error) {
        try {
          return (await jwtVerify(token, key, this.#options)).payload;
        } catch (failure) {
          if (!mayNeedOtherKey(failure)) throw failure;
        }
      }
      throw new errors.JWSSignatureVerificationFailed();
    }
  }

  #refusalOf(error: unknown): Error {
    const wrong = (message: string): Error => new TokenRefusal('wrong', message);
    if (error instanceof errors.JWTExpired) return tokenExpired();
    if (error instanceof errors.JWTClaimValidationFailed) {
      const { claim, reason } = error;
      if (claim === 'nbf' && reason === 'check_failed') {
        const cause = 'The token is not valid yet, by its claim "nbf".';
        return new TokenRefusal('unverified', `${cause} Try again, or set the clocks right.`);
      }
      const fault = reason === 'missing' ? 'is missing' : 'is not accepted';
      return wrong(`The claim "${claim}" of the token ${fault}.${CLAIM_SETTINGS[claim] ?? ''}`);
    }
    if (error instanceof errors.JOSEAlgNotAllowed) {
      const other =
        this.#keys instanceof KeySet
          ? 'A shared secret needs --jwt-secret'
          : "A provider's key needs --jwks-url";
      const allowed = this.#options.algorithms?.join(', ');
      return wrong(`The token must be signed with one of ${allowed}. ${other} on the server.`);
    }
    if (mayNeedOtherKey(error)) return wrong("The token is not signed with this server's keys.");
    if (faultOf(error) !== undefined) return error as Error;
    if (this.#keys instanceof KeySet && isFaultOfKey(error)) {
      const cause = `The key that --jwks-url has for this token cannot be used (${error.message}).`;
      return wrong(
        `${cause} The provider must publish a public JWK, of 2048 bits or more for RSA.`,
      );
    }
    return wrong(
      'This server does not know the token, and it is no valid JWT. That has three parts with dots ' +
        'between, and no "Bearer" or quotes. Some providers give one only if you ask for an audience.',
    );
  }
}
