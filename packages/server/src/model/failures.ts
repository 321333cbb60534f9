// What went wrong in a run, and its wording.
import { type ErrorCode, SojournError } from '@sojourn/serializer';
import type { Limits } from '../base/limits.js';
import type { Visitor } from './visitor.js';

const SHOWN_SOURCE = 400;

export interface Failure {
  readonly code: ErrorCode;
  readonly message: string;
  /** The entry that was being visited. */
  readonly key: string | null;
  /** Of the function that was running. */
  readonly serial: number | null;
  readonly thrown: Uint8Array | null;
  /** For a trigger: the engine made the error, and no code did. */
  readonly isAccident?: boolean;
}

/** `overran`: V8 cut the function off. Otherwise its process is gone, and `lost` blames no function. */
export type Stop = 'overran' | 'time' | 'memory' | 'lost';

/** An error that carries what a visitor threw, still encoded. */
export class VisitorError extends SojournError {
  readonly thrown: Uint8Array | null;

  constructor(code: ErrorCode, message: string, thrown: Uint8Array | null) {
    super(code, message);
    this.thrown = thrown;
  }
}

export function showSource(source: string | undefined): string {
  if (source === undefined) return '';
  const shown = source.length > SHOWN_SOURCE ? `${source.slice(0, SHOWN_SOURCE)}...` : source;
  return `\n  in: ${shown.toWellFormed().replaceAll('\n', '\n      ')}`;
}

export function onKey(key: string | null): string {
  return key === null ? '' : ` on key ${JSON.stringify(key)}`;
}

export function visitorError(failure: Failure, visitors: readonly Visitor[]): VisitorError {
  const { code, message, key, serial, thrown } = failure;
  const source = visitors.find((visitor) => visitor.code.serial === serial)?.code.source;
  const lead = code === 'VISITOR_THREW' ? 'The visitor threw' : 'The call failed';
  const where = code === 'VISITOR_THREW' || key !== null ? `${lead}${onKey(key)}: ` : '';
  return new VisitorError(code, where + message + showSource(source), thrown);
}

/** For a job that had a process to itself, and was stopped or lost with it. */
export function limitError(
  stop: Stop,
  limits: Limits,
  timeLimit: 'callMs' | 'queryMs',
  visitors: readonly Visitor[],
  key: string | null = null,
  wayOut = '',
): SojournError {
  const sources = visitors.map(({ code }) => showSource(code.source)).join('');
  if (stop === 'lost') {
    return new SojournError(
      'OVERLOADED',
      'The sandbox process was killed from outside, or did not start, several times in a row. ' +
        "See the server's log, and whether its machine is short of memory.",
    );
  }
  const [code, limit, unit] =
    stop === 'memory'
      ? (['MEMORY_LIMIT', 'visitorMemoryBytes', 'bytes'] as const)
      : (['TIME_LIMIT', timeLimit, 'ms'] as const);
  const message = `The visitor went past the limit ${limit} (${limits[limit]} ${unit})${onKey(key)}.`;
  return new SojournError(code, `${message} ${wayOut}`.trimEnd() + sources);
}
