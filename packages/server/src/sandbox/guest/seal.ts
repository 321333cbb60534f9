// Hardens what a library exports, so that no call can change it for the next, and keeps it working.
import { hiddenStateOf } from '@sojourn/serializer/runtime';
import { type Ambient, current } from '../../semantics/ambient.js';
import { fillableCache } from './memo-cache.js';
import { freezeDate } from './realm.js';

type Key = string | symbol;

function isObject(value: unknown): value is object {
  return Object(value) === value;
}

/** Undefined for a getter that throws, or that makes a new object each time. */
function settledValue(object: object, key: Key): unknown {
  try {
    const value: unknown = Reflect.get(object, key);
    return value === Reflect.get(object, key) ? value : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Runs the getters of `object`. Many store their result in it at the first read, which they could
 * not do once it is frozen, and what they keep elsewhere must be frozen too.
 */
function readGetters(object: object, isShared: (object: object) => boolean): unknown[] {
  const values: unknown[] = [];
  for (let owner = object; owner !== null && !isShared(owner); ) {
    for (const key of Reflect.ownKeys(owner)) {
      if (Object.getOwnPropertyDescriptor(owner, key)?.get) values.push(settledValue(object, key));
    }
    owner = Object.getPrototypeOf(owner);
  }
  return values;
}

/** All that `roots` lead to, and which of those are prototypes, or are kept under a name like `_state`. */
function survey(roots: readonly unknown[], shared: ReadonlySet<object>) {
  const objects = new Set<object>();
  const prototypes = new Set<object>();
  const internals = new Set<unknown>();
  const reach = (value: unknown): void => {
    if (isObject(value) && !shared.has(value)) objects.add(value);
  };
  const reachPrototype = (value: unknown): void => {
    if (typeof value === 'object' && value !== null && !shared.has(value)) prototypes.add(value);
    reach(value);
  };
  roots.forEach(reach);
  for (const object of objects) {
    reachPrototype(Object.getPrototypeOf(object));
    if (typeof object === 'function') reachPrototype(object.prototype);
    if (ArrayBuffer.isView(object)) continue;
    // Run on a prototype, such a getter would store one instance's result for all of them.
    const isPrototype = prototypes.has(object) || Object.hasOwn(object, 'constructor');
    if (!isPrototype) readGetters(object, (owner) => shared.has(owner)).forEach(reach);
    for (const key of Reflect.ownKeys(object)) {
      const { value, get, set } = Object.getOwnPropertyDescriptor(object, key) ?? {};
      [value, get, set].forEach(reach);
      if (typeof key === 'string' && key[0] === '_') internals.add(value);
    }
    if (!isPrototype && (object instanceof Map || object instanceof Set))
      for (const entry of object.entries()) entry.forEach(reach);
  }
  return { objects, prototypes, internals };
}

function assignableFields(object: object): [key: Key, value: unknown][] {
  return Reflect.ownKeys(object).flatMap((key): [Key, unknown][] => {
    const { value, writable, configurable } = Object.getOwnPropertyDescriptor(object, key) ?? {};
    return writable && configurable ? [[key, value]] : [];
  });
}

function frozenError(key: Key): TypeError {
  return new TypeError(`Cannot assign to ${String(key)}: what a library exports is frozen.`);
}

function defineAccessor(owner: object, key: Key, accessor: PropertyDescriptor): void {
  Object.freeze(accessor.get);
  Object.freeze(accessor.set);
  Object.defineProperty(owner, key, accessor);
}

/** A frozen prototype would make `this.parse = this.parse.bind(this)` throw. */
function allowOverrides(prototype: object): void {
  for (const [key, value] of assignableFields(prototype)) {
    defineAccessor(prototype, key, {
      get: () => value,
      set(this: object, own: unknown) {
        if (this === prototype) throw frozenError(key);
        const field = { value: own, writable: true, enumerable: true, configurable: true };
        Object.defineProperty(this, key, field);
      },
    });
  }
}

/** Lets a call assign to these fields, and shows each call only its own assignments. */
function copyForEachCall(owner: object, fields: readonly [Key, unknown][]): void {
  for (const [key, initial] of fields) {
    let changes: WeakMap<Ambient, unknown> | undefined;
    defineAccessor(owner, key, {
      get: () => (changes?.has(current.ambient) ? changes.get(current.ambient) : initial),
      set(this: object, value: unknown) {
        if (this !== owner) throw frozenError(key);
        changes ??= new WeakMap();
        changes.set(current.ambient, value);
      },
    });
  }
}

/** Each call fills a cache of its own, which starts with what was put in it while loading. */
function cacheForEachCall(memoized: object, loaded: unknown): void {
  const caches = new WeakMap<Ambient, unknown>();
  defineAccessor(memoized, 'cache', {
    get() {
      if (!caches.has(current.ambient)) caches.set(current.ambient, fillableCache(loaded));
      return caches.get(current.ambient);
    },
    set: (cache: unknown) => void caches.set(current.ambient, cache),
  });
}

/** zod gives a class its methods when it makes the first instance. Such a class has this shape. */
function isUnfinished(prototype: object): boolean {
  const [only, other] = Reflect.ownKeys(prototype);
  const type: unknown = only === 'constructor' && other === undefined && prototype.constructor;
  return typeof type === 'function' && Object.hasOwn(type, Symbol.hasInstance);
}

/** Not `harden`, which would go on into the unfinished prototypes. */
function freeze(object: object): void {
  if (ArrayBuffer.isView(object)) Object.preventExtensions(object);
  else if (object instanceof Date) freezeDate(object);
  // Matching writes to `lastIndex`.
  else if (object instanceof RegExp) Object.seal(object);
  else Object.freeze(object);
}

/** `builtIns` lead to what was hardened before, which is left alone. */
export function seal(roots: readonly unknown[], builtIns: readonly unknown[]): void {
  const shared = new Set(builtIns.filter(isObject));
  for (const object of shared) {
    const fields = Object.values(Object.getOwnPropertyDescriptors(object));
    const parts = [Object.getPrototypeOf(object), ...fields.map(({ value }) => value)];
    for (const part of parts) if (isObject(part)) shared.add(part);
  }
  const { objects, prototypes, internals } = survey(roots, shared);
  // How an instance travels must follow the accessors that its class has, and not those added here.
  for (const prototype of prototypes) hiddenStateOf(Object.create(prototype));
  for (const object of objects) {
    if (prototypes.has(object)) {
      if (isUnfinished(object)) continue;
      allowOverrides(object);
    } else if (typeof object === 'function') {
      const fields = assignableFields(object);
      // Settings such as `Decimal.precision`, which `ln` raises as it works.
      copyForEachCall(
        object,
        fields.filter(([, value]) => !isObject(value)),
      );
      for (const [key, value] of fields)
        if (key === 'cache' && isObject(value)) cacheForEachCall(object, value);
    } else if (internals.has(object)) {
      // Such as a zod schema's `_zod.parse`, which replaces itself.
      copyForEachCall(
        object,
        assignableFields(object).filter(([, value]) => typeof value === 'function'),
      );
    }
    freeze(object);
  }
}
