// Makes a bundle's use of a global that Node has, and the sandbox lacks, a refusal.
import { BUILT_INS } from '@sojourn/serializer/runtime';
import {
  CRYPTO_ALIAS,
  GLOBAL_OBJECT_NAMES,
  INERT_BUILT_INS,
  MISSING,
  STAND_INS,
} from '../sandbox/library-globals.js';

const PROVIDED = new Set([
  ...BUILT_INS,
  ...STAND_INS,
  ...GLOBAL_OBJECT_NAMES,
  ...INERT_BUILT_INS,
  // esbuild's. They are globals under `node -e`.
  ...['require', 'module', 'exports'],
]);

/** Only a test of the global itself: `typeof process.env` reads `process`. */
const TYPEOF_TEST = new RegExp(`typeof \\${MISSING}\\.\\w+(?![\\w.[(\`]|\\?\\.)`, 'g');

/** For esbuild's `define`, which leaves a library's own variables of these names alone. */
export function missingGlobalDefines(): Record<string, string> {
  const missing = Object.getOwnPropertyNames(globalThis).filter(
    (name) => /^[a-z]\w*$/i.test(name) && !PROVIDED.has(name),
  );
  const refused = Object.fromEntries(missing.map((name) => [name, `${MISSING}.${name}`]));
  // A library that tests for `crypto` would expect all of it, so only this one member is there.
  return { ...refused, 'crypto.randomUUID': `${CRYPTO_ALIAS}.randomUUID` };
}

/** `define` also rewrites `typeof Buffer`, by which a library finds its way without it. */
export function restoreTypeofTests(script: string): string {
  return script.replace(TYPEOF_TEST, 'typeof void 0');
}
