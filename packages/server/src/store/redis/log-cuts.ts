// Decides how far to cut which logs, so that together they fit a budget.
import { logShare } from '../room.js';
import { STREAM_BYTES } from './layout.js';

export interface LogSize {
  readonly map: string;
  readonly slot: number;
  /** What the entries of its stream cost. */
  readonly bytes: number;
  /** The time of its last entry. */
  readonly writtenAt: number;
}

/** A budget up to this size is used in full, and so many streams are not counted, or it would hold nothing. */
const SMALL = { bytes: 1024 * 1024, streams: 64 };
/** Cutting begins a little below the budget, since the servers write on meanwhile. */
const CUT_FROM = 15 / 16;
/** It goes further, so that the sizes of all logs are not needed again at once. */
const CUT_TO = 7 / 8;

function partOf(budget: number, fraction: number): number {
  return Math.max(Math.min(budget, SMALL.bytes), budget * fraction);
}

function costOfStreams(count: number): number {
  return Math.max(0, count - SMALL.streams) * STREAM_BYTES;
}

export function costOf(logs: readonly LogSize[]): number {
  return logs.reduce((sum, { bytes }) => sum + bytes, costOfStreams(logs.length));
}

export function fits(cost: number, budget: number): boolean {
  return cost <= partOf(budget, CUT_FROM);
}

/**
 * The logs that remain, with their new sizes. The largest give way. Where the streams themselves would take
 * over half of the budget, the logs that were written longest ago go entirely.
 */
export function cutToFit(logs: readonly LogSize[], budget: number): readonly LogSize[] {
  if (fits(costOf(logs), budget)) return logs;
  const target = partOf(budget, CUT_TO);
  const most = SMALL.streams + Math.floor(target / 2 / STREAM_BYTES);
  const kept = logs.toSorted((a, b) => b.writtenAt - a.writtenAt).slice(0, most);
  const sizes = kept.map(({ bytes }) => bytes);
  const share = logShare(sizes, target - costOfStreams(kept.length));
  return kept.map((log) => (log.bytes > share ? { ...log, bytes: share } : log));
}
