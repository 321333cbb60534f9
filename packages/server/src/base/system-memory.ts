import { totalmem } from 'node:os';

/**
 * What this process and its children may use together: the limit of their container or systemd
 * unit, or else the machine's memory. For no limit, Node gives 0 or a number near 2^63 or 2^64,
 * depending on the system and the version of cgroups.
 */
export function systemMemory(limit = process.constrainedMemory(), machine = totalmem()): number {
  return limit > 0 ? Math.min(limit, machine) : machine;
}
