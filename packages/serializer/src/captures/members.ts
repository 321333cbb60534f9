import { unsupported } from '../source/parse.js';
import type { Callable } from '../values/format.js';
import { sourceOf } from '../values/kinds.js';
import { quoted } from '../values/refusal.js';

const INTRINSIC = new Set<PropertyKey>(['length', 'name', 'prototype']);
const checked = new WeakSet<object>();

/**
 * What travels of a function is its source and its enumerable fields. Throws if it has a member
 * that is neither, as a decorator, a mixin or a class lowered to ES5 leaves.
 */
export function checkMembers(fn: Callable, isClass: boolean): void {
  const { prototype } = fn as { prototype?: object };
  if (!prototype || checked.has(fn)) return;
  const source = sourceOf(fn);
  for (const owner of isClass ? [prototype, fn] : [prototype]) {
    for (const key of Reflect.ownKeys(owner)) {
      const { value, get, set, enumerable } = Object.getOwnPropertyDescriptor(owner, key) ?? {};
      const member: unknown = value ?? get ?? set;
      if (owner === fn ? enumerable || INTRINSIC.has(key) : member === fn) continue;
      if (isClass && typeof member === 'function' && source.includes(sourceOf(member))) continue;
      throw unsupported(
        `The class was given ${quoted(String(key))} outside its source, so that would be lost. ` +
          'Write it as one class without decorators, and if a build tool took it apart, set the ' +
          'target to ES2022 or later.',
      );
    }
  }
  checked.add(fn);
}
