// `updateEach` and `deleteEach`. Each step is a write of its own, so each takes effect exactly once.
import { SojournError } from '@sojourn/serializer';
import { FUNCTION, invalid, SIGNAL } from '@sojourn/serializer/arguments';
import type { Packed } from '@sojourn/serializer/internal';
import { Up } from '@sojourn/serializer/protocol';
import type { Draft } from './calls/call.js';
import { type CallSite, pointAt } from './calls/call-site.js';
import { Reply, readValue } from './calls/reply.js';
import type { MapContext } from './context.js';
import type { AbortOptions, Plan } from './query-plan.js';

export interface EachProgress {
  /** How many entries were tested. */
  readonly examined: number;
  readonly changed: number;
  /** Every entry up to and including this key is done, in key order or its reverse. */
  readonly lastKey: string | undefined;
}

export interface EachOptions extends AbortOptions {
  /** Called after each step. */
  onProgress?: ((progress: EachProgress) => void) | undefined;
}

/** What `updateEach` and `deleteEach` reject with, unless they were aborted. */
export interface EachError extends SojournError {
  readonly progress: EachProgress;
}

interface NextKeys {
  readonly keys: string[];
  readonly isLast: boolean;
  readonly scans: boolean;
}

export const EACH_RULES = { signal: SIGNAL, onProgress: FUNCTION };

function stoppedAt(
  method: string,
  cause: SojournError,
  progress: EachProgress,
  doubtful: readonly string[],
): EachError {
  const { changed, lastKey } = progress;
  const done = lastKey === undefined ? 'at its start' : `after the key ${JSON.stringify(lastKey)}`;
  const rest =
    cause.code === 'OUTCOME_UNKNOWN' && doubtful.length > 0
      ? `Those from there up to ${JSON.stringify(doubtful.at(-1))} may or may not be changed, and no later one is.`
      : 'No later one is changed.';
  const message = `${method} stopped ${done}, having changed ${changed} ${changed === 1 ? 'entry' : 'entries'}. ${rest} ${cause.message}`;
  const error = new SojournError(
    cause.code,
    message,
    'cause' in cause ? { cause: cause.cause } : {},
  );
  return Object.assign(error, { progress });
}

export async function changeEach(
  { requests, map }: MapContext,
  { range, stages, signals, blank }: Plan,
  updater: Packed | null,
  onProgress: EachOptions['onProgress'],
  site: CallSite,
): Promise<number> {
  const method = updater ? 'updateEach' : 'deleteEach';
  const other = stages.find(([kind]) => kind !== 'filter');
  if (other)
    throw pointAt(
      invalid(`${method} changes entries, so its query can have only filters, not ${other[0]}.`),
      site,
    );
  if (blank) {
    const wayOut = 'Pass a value or, if you mean every entry, leave the option out.';
    throw pointAt(
      invalid(`${method} changed nothing, because its option ${blank}. ${wayOut}`),
      site,
    );
  }
  const ask = <Result>(draft: Draft): Promise<Result> => {
    for (const signal of signals) signal.throwIfAborted();
    const reply = new Reply(draft, requests.deadline(), readValue<Result>, site);
    return reply.submitTo(requests, true);
  };
  let progress: EachProgress = { examined: 0, changed: 0, lastKey: undefined };
  let next: NextKeys = { keys: [], isLast: false, scans: false };
  /** A step may stop short, and is then worth only as many keys as it got through. */
  let stepKeys = Number.POSITIVE_INFINITY;
  let step: string[] = [];
  try {
    while (!next.isLast) {
      step = [];
      next = await ask([
        Up.Query,
        0,
        map,
        range,
        stages,
        ['keys', progress.lastKey ?? null, next.scans],
      ]);
      for (let at = 0; at < next.keys.length; ) {
        step = next.keys.slice(at, at + stepKeys);
        const [done, changed] = await ask<[number, number]>([
          Up.ChangeEach,
          0,
          map,
          range,
          stages,
          step,
          updater,
        ]);
        at += done;
        stepKeys = done < step.length ? done + 1 : Math.max(stepKeys, 2 * done);
        progress = {
          examined: progress.examined + done,
          changed: progress.changed + changed,
          lastKey: step[done - 1],
        };
        onProgress?.(progress);
      }
    }
    return progress.changed;
  } catch (error) {
    throw error instanceof SojournError
      ? pointAt(stoppedAt(method, error, progress, step), site)
      : error;
  }
}
