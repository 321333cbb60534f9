import { builtInPath } from '../built-ins.js';
import { unsupported } from '../source/parse.js';
import type { Callable } from '../values/format.js';
import { constructorOf, contentsOf, sourceOf } from '../values/kinds.js';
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

export function isOfUserClass(object: object): boolean {
  const prototype = Object.getPrototypeOf(object);
  if (prototype === Object.prototype || prototype === Array.prototype || !prototype) return false;
  return builtInPath(constructorOf(prototype)) === undefined;
}

/** What may hold a class: a function's parent and fields, and the items of plain containers. */
function heldBy(value: object): unknown[] {
  if (typeof value === 'function') return [Object.getPrototypeOf(value), ...Object.values(value)];
  if (isOfUserClass(value) || ArrayBuffer.isView(value)) return [];
  const contents = contentsOf(value);
  return contents !== undefined && 'items' in contents ? contents.items : Object.values(value);
}

/** The prototypes of the classes among `captures`, at any depth. Their instances keep them. */
export function declaredPrototypes(captures: object): Set<unknown> {
  const prototypes = new Set<unknown>();
  const reached = new Set<object>([captures]);
  for (const value of reached) {
    if (typeof value === 'function') prototypes.add(value.prototype);
    for (const item of value === captures ? Object.values(value) : heldBy(value)) {
      if (Object(item) === item && builtInPath(item) === undefined) reached.add(item);
    }
  }
  return prototypes;
}
