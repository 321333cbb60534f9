import { isPlainName } from '../source/parse.js';
import type { Callable, Code } from '../values/format.js';
import { className, contentsOf, nameOf } from '../values/kinds.js';
import { quoted } from '../values/refusal.js';
import type { Parts } from './brand.js';
import { classes, readCaptures, standIns } from './inert.js';

const SHOWN_DEPTH = 4;
const SHOWN_ITEMS = 20;

const closures = new WeakMap<object, Parts>();

function keep(parts: Parts): Callable {
  const marker = (): void => {};
  closures.set(marker, parts);
  return marker;
}

function list<Item>(items: readonly Item[], show: (item: Item, index: number) => string): string {
  const shown = items.slice(0, SHOWN_ITEMS).map(show);
  if (items.length > SHOWN_ITEMS) shown.push(`… ${items.length - SHOWN_ITEMS} more`);
  return shown.join(', ');
}

function showFields(fields: [string, unknown][], depth: number): string {
  const text = list(
    fields,
    ([key, item]) => `${isPlainName(key) ? key : quoted(key)}: ${show(item, depth)}`,
  );
  return text === '' ? '{}' : `{ ${text} }`;
}

function showObject(object: object, depth: number): string {
  if (Array.isArray(object)) return `[${list(object, (item) => show(item, depth))}]`;
  const contents = contentsOf(object);
  if (contents === undefined) {
    return `${nameOf(classes.get(object))} ${showFields(Object.entries(object), depth)}`.trim();
  }
  switch (contents.kind) {
    case 'Date':
      return `Date(${Number.isNaN(contents.time) ? 'NaN' : new Date(contents.time).toISOString()})`;
    case 'RegExp':
      return `/${contents.source}/${contents.flags}`;
    case 'Boxed':
      return `Object(${show(contents.primitive, depth)})`;
    case 'Error':
      return `${className(object)}(${show((object as Error).message, depth)})`;
    case 'Set':
      return `Set(${list(contents.items, (item) => show(item, depth))})`;
    case 'Map': {
      const { items } = contents;
      const keys = items.filter((_, at) => at % 2 === 0);
      return `Map(${list(keys, (key, at) => `${show(key, depth)} => ${show(items[2 * at + 1], depth)}`)})`;
    }
    default:
      return `${className(object)}(${contents.bytes.length} bytes)`;
  }
}

function show(value: unknown, depth: number): string {
  if (typeof value === 'string') return quoted(value);
  if (typeof value === 'bigint') return `${value}n`;
  if (Object(value) !== value) return Object.is(value, -0) ? '-0' : String(value);
  const object = value as object;
  if (standIns.has(object)) return standIns.get(object)?.text ?? '';
  if (depth >= SHOWN_DEPTH) return '…';
  const parts = closures.get(object);
  return parts ? showClosure(parts, depth + 1) : showObject(object, depth + 1);
}

function showClosure(parts: Parts, depth: number): string {
  const { source, names } = parts.codes[0] as Code;
  const fields = readCaptures(parts, keep).map((value, at): [string, unknown] => [
    names[at] ?? '',
    value,
  ]);
  return `closure(${source}${fields.length === 0 ? '' : `, ${showFields(fields, depth)}`})`;
}

/** One line, such as `isAdult = closure(u => u.age >= min, { min: 18 })`, safe for a terminal. */
export function displayClosure(parts: Parts): string {
  const text = `${parts.name === '' ? '' : `${parts.name} = `}${showClosure(parts, 0)}`;
  return text.replace(
    /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu,
    (control) => `\\u${control.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
