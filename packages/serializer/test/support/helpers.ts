import { SojournError } from '@sojourn/serializer';
import { expect } from 'vitest';

/** The function that `source` is, untouched by the test runner's own build tools. */
export function fromSource(source, scope = {}) {
  const make = new Function(...Object.keys(scope), `'use strict'; return (${source}\n);`);
  return make(...Object.values(scope));
}

/** Runs `program`, whose last statement returns a function and its captures. */
export const load = (program) => fromSource(`() => { ${program} }`)();

export function thrownBy(action) {
  try {
    action();
  } catch (error) {
    return error;
  }
  throw new Error('Nothing was thrown.');
}

export function expectRefusal(action, code, ...phrases) {
  const error = thrownBy(action);
  expect(error, String(error)).toBeInstanceOf(SojournError);
  expect(error.code, error.message).toBe(code);
  for (const phrase of phrases) expect(error.message).toMatch(phrase);
}

export function nested(depth, wrap = (inner) => [inner]) {
  let value = 0;
  for (let level = 0; level < depth; level++) value = wrap(value);
  return value;
}

export const hex = (bytes) => Buffer.from(bytes).toString('hex');
export const fromHex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
