import { escapeLine } from '../../base/escape.js';

/** One line of JSON for any value. docs/cli.md lists how it shows what JSON has no form for. */
export function toJson(value: unknown): string {
  return escapeLine(write(value, new Set()));
}

function write(value: unknown, ancestors: Set<object>): string {
  if (value === undefined || value === null) return 'null';
  if (typeof value === 'bigint' || typeof value === 'boolean') return String(value);
  if (typeof value === 'number' && Number.isFinite(value)) {
    return Object.is(value, -0) ? '-0' : String(value);
  }
  if (typeof value !== 'object' || value instanceof RegExp) return JSON.stringify(String(value));
  if (value instanceof Date) return JSON.stringify(value.toJSON() ?? 'Invalid Date');
  if (ancestors.has(value)) return '"[Circular]"';

  ancestors.add(value);
  const items = itemsOf(value);
  const parts = items
    ? Array.from(items, (item) => write(item, ancestors))
    : fieldsOf(value).map(([name, field]) => `${JSON.stringify(name)}:${write(field, ancestors)}`);
  ancestors.delete(value);
  return items ? `[${parts.join(',')}]` : `{${parts.join(',')}}`;
}

function itemsOf(value: object): Iterable<unknown> | undefined {
  if (value instanceof ArrayBuffer) return new Uint8Array(value);
  if (value instanceof DataView) {
    return new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
  }
  return Symbol.iterator in value ? (value as Iterable<unknown>) : undefined;
}

function fieldsOf(value: object): [string, unknown][] {
  const hidden = value instanceof Error ? { name: value.name, message: value.message } : {};
  return Object.entries({ ...hidden, ...value }).filter(([, field]) => field !== undefined);
}
