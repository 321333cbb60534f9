import { connect } from '@sojourn/client';
import { SignJWT } from 'jose';
import { owned } from './scene.js';
import { startServer } from './servers.js';

export const SECRET = 'a secret of at least thirty-two bytes';
export const ADMIN = 'the token of the back end';

export const OWNER_RULES = {
  read: (todo, _key, user) => todo.owner === user.sub,
  write: ({ before, after }, user) =>
    [before, after].every((t) => t === undefined || t.owner === user.sub),
};

export function tokenFor(sub, claims = {}, secret = SECRET) {
  return new SignJWT({ sub, exp: Date.now() / 1000 + 3600, ...claims })
    .setProtectedHeader({ alg: 'HS256' })
    .sign(new TextEncoder().encode(secret));
}

export function signInOptions(rules, { auth, ...options } = {}) {
  return { tokens: [ADMIN], auth: { secret: SECRET, ...auth }, rules, ...options };
}

/** A server with these rules, a client that they do not bind, and a way to sign users in. */
export async function ruledScene(rules, options = {}) {
  const server = await owned(startServer(signInOptions(rules, options)));
  const admin = await owned(connect(server.url, { token: ADMIN }));
  /** `claims` may be changed later, and then counts from the next renewal on. */
  const signIn = (sub, claims = {}) =>
    owned(connect(server.url, { token: () => tokenFor(sub, claims) }));
  return { server, admin, signIn };
}
