type Units = Readonly<Record<string, number>>;

export const COUNT: Units = { '': 1 };
export const DURATION: Units = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
export const SIZE: Units = { B: 1, KiB: 2 ** 10, MiB: 2 ** 20, GiB: 2 ** 30 };

/** Reads a whole number followed by one of `units`; `undefined` if `text` is anything else. */
export function parseAmount(text: string, units: Units): number | undefined {
  const [, digits, unit = ''] = /^(\d+) ?([a-z]*)$/i.exec(text.trim()) ?? [];
  const amount = Number(digits) * Number(units[unit]);
  return Number.isSafeInteger(amount) ? amount : undefined;
}

/** As in "1 entry" and "12,000 entries". */
export function counted(count: number, one: string, many = `${one}s`): string {
  return `${count.toLocaleString('en')} ${count === 1 ? one : many}`;
}
