import type { Figure } from './measure.js';

export type Unit = '/s' | 'ms' | 'µs' | 'MB' | 'MiB' | 'bytes' | 'times';

const rows: string[] = [];

function show(figure: Figure | number, unit: Unit): string {
  const value = typeof figure === 'number' ? figure : figure.median;
  const number = value.toLocaleString('en', { maximumSignificantDigits: 3 });
  const spread = typeof figure === 'number' ? '' : ` ±${Math.round(100 * figure.spread)}%`;
  return `${number}${unit === '/s' ? '' : ' '}${unit}${spread}`;
}

function add(...cells: string[]): void {
  rows.push(`| ${cells.join(' | ')} |`);
  console.error(rows.at(-1));
}

function verdict(met: boolean): string {
  return met ? 'met' : '**missed**';
}

/** The ratio is how many times as fast Sojourn is. A peer that was skipped gives no row. */
export function compare(
  work: string,
  unit: Unit,
  ours: Figure | undefined,
  [peer, theirs]: [string, Figure | undefined],
  target?: number,
): void {
  if (ours === undefined || theirs === undefined) return;
  const ratio = unit === '/s' ? ours.median / theirs.median : theirs.median / ours.median;
  const goal = target === undefined ? '' : `${target.toFixed(2)}, ${verdict(ratio >= target)}`;
  add(work, show(ours, unit), `${peer}: ${show(theirs, unit)}`, ratio.toFixed(2), goal);
}

export function atMost(
  work: string,
  unit: Unit,
  ours: Figure | number | undefined,
  ceiling?: number,
): void {
  if (ours === undefined) return;
  const value = typeof ours === 'number' ? ours : ours.median;
  const goal = ceiling === undefined ? '' : `${show(ceiling, unit)}, ${verdict(value <= ceiling)}`;
  add(work, show(ours, unit), '', '', goal);
}

export function atLeast(work: string, unit: Unit, ours: Figure | undefined, floor: number): void {
  if (ours === undefined) return;
  add(work, show(ours, unit), '', '', `${show(floor, unit)}, ${verdict(ours.median >= floor)}`);
}

export function table(): string {
  const head = [
    '| Work | Sojourn | Beside | Speed ratio | Target |',
    '| --- | --- | --- | --- | --- |',
  ];
  return [...head, ...rows].join('\n');
}
