// The globals that a library has beside a visitor's, as the bundler and the sandbox agree on them.

/**
 * Libraries count on these in every runtime, and test values with `instanceof`. So they exist, and
 * refuse when they are called.
 */
export const STAND_INS: readonly string[] = [
  'URL',
  'URLSearchParams',
  'TextEncoder',
  'TextDecoder',
  'atob',
  'btoa',
];

export const GLOBAL_OBJECT_NAMES: readonly string[] = ['globalThis', 'global', 'self'];

/** Libraries test for promises, and none is ever settled. This `Function` compiles nothing. */
export const INERT_BUILT_INS = ['Promise', 'Function'] as const;

/** A bundle reads every other global of Node as a member of this variable, which refuses. */
export const MISSING = '$missingGlobal';

/** The name under which a bundle finds the sandbox's `crypto`. */
export const CRYPTO_ALIAS = '$sandboxCrypto';
