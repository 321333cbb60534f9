// Settings that are well formed, and would let strangers in.
import { BlockList, isIP } from 'node:net';
import { invalid } from '@sojourn/serializer/arguments';
import type { Auth, Settings } from './base/options.js';

/** RFC 7518 asks for a secret as long as the hash. */
const MIN_SECRET_BYTES = 32;

export function isLoopback(host: string): boolean {
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  const family = isIP(host);
  return (
    host === 'localhost' || (family !== 0 && loopback.check(host, family === 6 ? 'ipv6' : 'ipv4'))
  );
}

function refuseWeakSignIn({ secret, issuer = [], audience = [], claims = {} }: Auth): void {
  if (secret !== undefined) {
    if (Buffer.byteLength(secret) >= MIN_SECRET_BYTES) return;
    throw invalid(
      `--jwt-secret (auth.secret) must have ${MIN_SECRET_BYTES} bytes or more, or any user could ` +
        'guess it from their token. Make one with: openssl rand -base64 32',
    );
  }
  if (issuer.length === 0) {
    throw invalid(
      "A provider may sign other tenants' tokens with the same keys. Set --jwt-issuer " +
        '(auth.issuer) to the "issuer" in its /.well-known/openid-configuration.',
    );
  }
  if (audience.length === 0 && Object.values(claims).every((value) => value === undefined)) {
    throw invalid(
      'A token that the provider made for any other application would sign in. Set --jwt-audience ' +
        '(auth.audience) or, if its tokens name the application in client_id or azp, --jwt-claim ' +
        'NAME=VALUE (auth.claims).',
    );
  }
}

export function refuseExposure(settings: Settings): void {
  const { auth, host, tokens, tls } = settings;
  if (auth !== undefined) refuseWeakSignIn(auth);
  if (tokens.length > 0 || auth !== undefined) {
    if (tls !== undefined || settings.allowPlaintext || isLoopback(host)) return;
    throw invalid(
      `With no TLS, tokens and data would reach ${host} unencrypted. Set --tls-cert and --tls-key ` +
        '(tls), or pass --allow-plaintext (allowPlaintext) behind a proxy that ends TLS.',
    );
  }
  if (settings.allowAnonymous) return;
  if (!isLoopback(host)) {
    throw invalid(
      `With no token, anyone who can reach ${host} could run code here and read all data. ` +
        'Set --token, or pass --allow-anonymous (allowAnonymous) on a network that you trust.',
    );
  }
  if (settings.allowedOrigins.includes('*')) {
    throw invalid(
      'With no token and the origin "*", any web page that you visit could run code here and read ' +
        'all data. Name your own origins in --allow-origin (allowedOrigins), or set --token.',
    );
  }
}
