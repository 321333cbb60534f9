import { ERROR_TYPES, VIEW_TYPES } from './format.js';

// An object can lie through its own properties and its prototype. What is read here comes from
// its internal slots, by way of the built-in getters, which throw for an impostor.
function slot<Value>(prototype: object, key: PropertyKey): (object: object) => Value {
  const { get, value } = Object.getOwnPropertyDescriptor(prototype, key) as PropertyDescriptor;
  return (object) => (get ?? value).call(object);
}

const TYPED_ARRAY: object = Object.getPrototypeOf(Uint8Array.prototype);
const typedArrayName = slot<string | undefined>(TYPED_ARRAY, Symbol.toStringTag);
const regExpSource = slot<string>(RegExp.prototype, 'source');
const bufferLength = slot<number>(ArrayBuffer.prototype, 'byteLength');

function windowReader(prototype: object): (view: object) => Uint8Array {
  const buffer = slot<ArrayBuffer>(prototype, 'buffer');
  const offset = slot<number>(prototype, 'byteOffset');
  const length = slot<number>(prototype, 'byteLength');
  return (view) => new Uint8Array(buffer(view), offset(view), length(view));
}

const typedArrayBytes = windowReader(TYPED_ARRAY);
const dataViewBytes = windowReader(DataView.prototype);

/** What a built-in object holds. */
export type Contents =
  | { kind: 'Date'; time: number }
  | { kind: 'RegExp'; source: string; flags: string }
  | { kind: 'Map' | 'Set'; items: unknown[] }
  | { kind: 'Uint8Array' | 'ArrayBuffer'; bytes: Uint8Array }
  | { kind: 'View'; type: number; bytes: Uint8Array }
  | { kind: 'Boxed'; primitive: unknown }
  | { kind: 'Error'; type: number };

type Read = (object: object) => Contents;

function boxed(type: { prototype: { valueOf(): unknown } }): Read {
  return (object) => ({ kind: 'Boxed', primitive: type.prototype.valueOf.call(object) });
}

function readMap(map: object): Contents {
  const items: unknown[] = [];
  Map.prototype.forEach.call(map, (value, key) => items.push(key, value));
  return { kind: 'Map', items };
}

function readError(error: object): Contents {
  const type = ERROR_TYPES.findLastIndex((type) => error instanceof type);
  if (type >= 0) return { kind: 'Error', type };
  const name = className(error);
  return {
    kind: 'Error',
    type: Math.max(
      0,
      ERROR_TYPES.findIndex((type) => type.name === name),
    ),
  };
}

const READERS: [type: { name: string; prototype: object }, read: Read][] = [
  [Date, (date) => ({ kind: 'Date', time: Date.prototype.getTime.call(date) })],
  [Map, readMap],
  [Set, (set) => ({ kind: 'Set', items: [...Set.prototype.values.call(set)] })],
  [Error, readError],
  [
    RegExp,
    (regExp) => ({
      kind: 'RegExp',
      source: regExpSource(regExp),
      flags: new RegExp(regExp as RegExp).flags,
    }),
  ],
  [
    ArrayBuffer,
    (buffer) => ({
      kind: 'ArrayBuffer',
      bytes: new Uint8Array(buffer as ArrayBuffer, 0, bufferLength(buffer)),
    }),
  ],
  [Number, boxed(Number)],
  [String, boxed(String)],
  [Boolean, boxed(Boolean)],
  [BigInt, boxed(BigInt)],
];

function readView(view: object): Contents | undefined {
  const name = typedArrayName(view) ?? 'DataView';
  const bytes = name === 'DataView' ? dataViewBytes(view) : typedArrayBytes(view);
  if (name === 'Uint8Array') return { kind: 'Uint8Array', bytes };
  const type = VIEW_TYPES.findIndex((type) => type.name === name);
  return type < 0 ? undefined : { kind: 'View', type, bytes };
}

/** Undefined unless `object` is a sound built-in of a type that travels, from any realm. */
export function contentsOf(object: object): Contents | undefined {
  try {
    if (ArrayBuffer.isView(object)) return readView(object);
    for (const [type, read] of READERS) {
      if (Object.prototype.isPrototypeOf.call(type.prototype, object)) return read(object);
    }
    if (object instanceof Object) return undefined;
    const tag = Object.prototype.toString.call(object).slice(8, -1);
    return READERS.find(([type]) => type.name === tag)?.[1](object);
  } catch {
    return undefined;
  }
}

/** The prototypes of `object`, short of the `Object.prototype` of its realm. */
export function prototypesOf(object: object): object[] {
  const prototypes: object[] = [];
  for (let next = Object.getPrototypeOf(object); next !== null; ) {
    const prototype = next;
    next = Object.getPrototypeOf(prototype);
    if (next !== null || !Object.hasOwn(prototype, 'isPrototypeOf')) prototypes.push(prototype);
  }
  return prototypes;
}

export function constructorOf(prototype: object): unknown {
  return Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
}

export function sourceOf(fn: unknown): string {
  return typeof fn === 'function' ? Function.prototype.toString.call(fn) : '';
}

export function nameOf(fn: unknown): string {
  const name: unknown = typeof fn === 'function' ? fn.name : '';
  return typeof name === 'string' ? name : '';
}

export function className(object: object): string {
  const name = nameOf((Object.getPrototypeOf(object) as object | null)?.constructor);
  return name === '' || name === 'Object'
    ? Object.prototype.toString.call(object).slice(8, -1)
    : name;
}

export const NATIVE_CODE = /\{\s*\[native code\]\s*\}\s*$/;

// The helpers are what esbuild, tsc, Babel and swc make of a private field for older targets.
const PRIVATE_USE = /\.#[\p{ID_Start}$_]|\b_+(private(Get|Add)|class_?private_?field)/iu;

export function usesPrivateFields(prototype: object): boolean {
  return PRIVATE_USE.test(sourceOf(constructorOf(prototype)));
}

function findHiddenState(prototype: object): string {
  const native = NATIVE_CODE.test(sourceOf(constructorOf(prototype)));
  if (native || Object.hasOwn(prototype, Symbol.toStringTag)) return 'internal state';
  if (usesPrivateFields(prototype)) return '#private fields';
  const members = Object.values(Object.getOwnPropertyDescriptors(prototype));
  return members.some((member) => member.get !== undefined) ? 'accessors' : '';
}

const hiddenStates = new WeakMap<object, string>();

/** For a prototype that Sojourn made, whose accessors say nothing of its instances. */
export function setHiddenState(prototype: object, state: string): void {
  hiddenStates.set(prototype, state);
}

/** Names what a copy of the own fields of `instance` would lose, if anything. */
export function hiddenStateOf(instance: object): string | undefined {
  for (const prototype of prototypesOf(instance)) {
    const state = hiddenStates.get(prototype) ?? findHiddenState(prototype);
    hiddenStates.set(prototype, state);
    if (state !== '') return state;
  }
  return undefined;
}

const CONVERSIONS = ['valueOf', Symbol.toPrimitive, 'toJSON', 'toString'];

/** The name of a method by which the class of `instance` turns it into another value, if it has one. */
export function conversionOf(instance: object): string | undefined {
  // A proxy around a date has a refusal of its own.
  if (instance instanceof Date) return undefined;
  const prototypes = prototypesOf(instance);
  const key = CONVERSIONS.find((each) => prototypes.some((owner) => Object.hasOwn(owner, each)));
  return typeof key === 'symbol' ? '[Symbol.toPrimitive]' : key;
}
