import { SojournError } from '@sojourn/serializer';

/** Keeps the timers whose triggers failed. It holds entries of any map, so no pattern of names covers it by chance. */
export const FAILURES_MAP = 'sojourn.failures';

/** Has no entries. A commit to it tells the other servers of a store that a map has got a trigger. */
export const TRIGGER_NOTICES_MAP = 'sojourn.triggers';

/** Whether a rule or a grant whose names start with `prefix` may apply to the map. */
export function isOpenToPrefix(map: string, prefix: string): boolean {
  return map !== FAILURES_MAP || prefix.startsWith('sojourn.');
}

/** Either could refuse a write of the server's own, and so stop the timers of every map. */
export function refuseSystemMap(map: string, what: 'trigger' | 'index'): void {
  if (map !== FAILURES_MAP && map !== TRIGGER_NOTICES_MAP) return;
  const message = `The map ${map} is the server's own, and takes no ${what}. Query it, or subscribe to it.`;
  throw new SojournError('INVALID_ARGUMENT', message);
}
