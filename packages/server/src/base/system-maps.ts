/** Keeps the timers whose triggers failed. It holds entries of any map, so no pattern of names covers it by chance. */
export const FAILURES_MAP = 'sojourn.failures';

/** Has no entries. A commit to it tells the other servers of a store that a map has got a trigger. */
export const TRIGGER_NOTICES_MAP = 'sojourn.triggers';

/** Whether a rule or a grant whose names start with `prefix` may apply to the map. */
export function isOpenToPrefix(map: string, prefix: string): boolean {
  return map !== FAILURES_MAP || prefix.startsWith('sojourn.');
}
