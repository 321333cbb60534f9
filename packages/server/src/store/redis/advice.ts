import { SojournError } from '@sojourn/serializer';
import { reasonOf } from '../../base/errors.js';
import type { Address } from './address.js';
import { SetupRefusal } from './refusal.js';

const CHECK_REDIS = 'Check that Redis is running and ready, and that the address is right';
/** Redis hangs up on a handshake that it rejects, often before its TLS alert has been read. */
const HUNG_UP = /ECONNRESET|EPIPE|connection (was lost|is closed)|socket disconnected/i;

/** The way out of a failure to connect, where TLS may be the cause. */
export function tlsAdvice(problem: string, { tls, cluster, cert }: Address): string | undefined {
  if (!tls) {
    return HUNG_UP.test(problem)
      ? `${CHECK_REDIS}. For a TLS port, start it with rediss`
      : undefined;
  }
  if (/does not match certificate/.test(problem)) {
    const announce = cluster ? ", or in that node's cluster-announce-hostname" : '';
    return `Put a name that its certificate has in the address${announce}`;
  }
  if (/certificate (has expired|is not yet valid)/.test(problem)) {
    return "Renew Redis's certificate, or correct this machine's clock";
  }
  if (/self.signed|unable to (get|verify)|certificate signature/.test(problem)) {
    return 'Name its authority with ca=FILE in the address, or in NODE_EXTRA_CA_CERTS';
  }
  if (/(ssl|tls)(v\d+)? alert/.test(problem) || HUNG_UP.test(problem)) {
    return cert === undefined
      ? 'If this is its TLS port and tls-auth-clients is on, add cert=FILE&key=FILE to the address'
      : 'If this is its TLS port, check that the cert= file is in date, and signed by an ' +
          "authority in Redis's tls-ca-cert-file";
  }
  if (/wrong version number|packet length|no answer/.test(problem)) {
    return `${CHECK_REDIS}. For a port without TLS, start it with redis, not rediss`;
  }
  return undefined;
}

export function explainOpening(error: unknown): SojournError {
  if (error instanceof SojournError) return error;
  // Of several seeds, one that is merely down says least.
  const failures = error instanceof AggregateError ? error.errors : [error];
  const refusal = failures.find((failure) => failure instanceof SetupRefusal);
  const explanation = refusal?.message ?? `${reasonOf(error)}. ${openingAdvice(reasonOf(error))}`;
  return new SojournError('STORE_UNAVAILABLE', `Cannot open the store. ${explanation}.`);
}

function openingAdvice(reason: string): string {
  if (/WRONGPASS|NOAUTH/.test(reason)) return 'Put the right user and password in the address';
  if (/NOPERM/.test(reason)) return "Allow it in the user's ACL";
  if (/cluster support disabled/.test(reason)) return 'Start its address with redis://';
  if (/is a replica/.test(reason)) return "Give the primary's address";
  return CHECK_REDIS;
}
