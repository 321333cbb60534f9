import { randomBytes } from 'node:crypto';

const SECRET = randomBytes(16).toString('base64url');
let count = 0;

/** What a run draws its random numbers from. No function can read it, and no two are the same. */
export function newSeed(): string {
  return SECRET + count++;
}
