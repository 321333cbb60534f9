// How much one exchange may do before the guest gives the process back.
import { realNow } from './host.js';

const MAX_REPLY_BYTES = 4 * 1024 * 1024;

let deadline = 0;
let produced = 0;

export function beginSlice(softMs: number): void {
  deadline = realNow() + softMs;
  produced = 0;
}

export function countOutput(bytes: number): void {
  produced += bytes;
}

export function sliceIsOver(now = realNow()): boolean {
  return now >= deadline || produced > MAX_REPLY_BYTES;
}
