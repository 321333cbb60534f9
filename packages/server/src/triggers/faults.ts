// Why a trigger stopped a write, and how much of that each caller is told. A trigger reads entries that
// its caller may not, so a caller with less than full sight gets only what the trigger chose to throw.
import type { ErrorCode, SojournError } from '@sojourn/serializer';
import type { Monitor } from '../base/monitor.js';
import { type Failure, onKey, showSource, VisitorError } from '../model/failures.js';
import type { Trigger } from './trigger.js';

/** A trigger that fails on one entry often fails on a million. */
const LOG_INTERVAL_MS = 1000;

export interface TriggerFault {
  readonly trigger: Trigger;
  readonly code: ErrorCode;
  /** For the server's log, and for a caller that may read all of the trigger's maps. */
  readonly message: string;
  readonly thrown: Uint8Array | null;
  /** What the trigger threw on purpose, in words. Undefined for any other fault. */
  readonly refusal: string | undefined;
}

export function faultOfFailure(trigger: Trigger, key: string, failure: Failure): TriggerFault {
  const { code, message, thrown, isAccident } = failure;
  const verb = code === 'VISITOR_THREW' ? 'threw' : 'failed';
  return {
    trigger,
    code: code === 'TOO_LARGE' || code === 'UNSUPPORTED_FUNCTION' ? code : 'CONSTRAINT_VIOLATED',
    message: `${trigger.title} ${verb}${onKey(key)}: ${message}${showSource(trigger.source)}`,
    thrown,
    refusal: code === 'VISITOR_THREW' && !isAccident ? message : undefined,
  };
}

/** For an error of the server's making, such as a limit. */
export function faultOfError(trigger: Trigger, key: string, error: SojournError): TriggerFault {
  const lead = trigger.isUsable
    ? `${trigger.title} failed${onKey(key)}.`
    : `${trigger.title} cannot run on this server. Drop it, or see to this:`;
  const { code, message } = error;
  return { trigger, code, message: `${lead} ${message}`, thrown: null, refusal: undefined };
}

export function errorOfFault(fault: TriggerFault, hasFullSight: boolean): SojournError {
  const { code, message, thrown, refusal } = fault;
  if (hasFullSight) return new VisitorError(code, message, thrown);
  if (refusal !== undefined)
    return new VisitorError(code, `A trigger refused the change: ${refusal}`, thrown);
  const text = "A trigger failed, so nothing was changed. The server's log has the cause.";
  return new VisitorError(code, text, null);
}

/** A refusal of a call is the trigger's job, so it is only counted. */
export function reportFault(monitor: Monitor, fault: TriggerFault, isTimer: boolean): void {
  const { trigger, message: reason, refusal } = fault;
  monitor.triggers.of(trigger).failures++;
  const now = performance.now();
  if ((refusal !== undefined && !isTimer) || now - trigger.loggedAt < LOG_INTERVAL_MS) return;
  trigger.loggedAt = now;
  const what = isTimer ? 'a timer failed' : 'a trigger failed';
  monitor.log.warn({ map: trigger.map, trigger: trigger.name, reason }, what);
}
