// Refuses a function whose change would be lost, before it runs.
import { SojournError } from '@sojourn/serializer';
import { Ext } from '@sojourn/serializer/internal';
import { showSource } from '../model/failures.js';
import type { Analysis } from './analysis.js';
import type { CheckedCode, CheckedVisitor } from './registry.js';

/** How a reference to an earlier object starts, with an index of one, two or four bytes. */
const REFERENCES = [0xd4, 0xd5, 0xd6].map((type) => Buffer.of(type, Ext.Reference));

function slip(message: string, { source }: Analysis): SojournError {
  return new SojournError('INVALID_ARGUMENT', message + showSource(source));
}

export function refuseLostCapture({ codes, captures }: CheckedVisitor): void {
  const readsIt = (code: CheckedCode, name: string): boolean =>
    code.names.some((each, slot) => each === name && !code.unreadCaptures.includes(slot));
  const code = codes.find(({ unreadCaptures }) => unreadCaptures.length > 0);
  const names = code?.unreadCaptures.map((slot) => code.names[slot] as string) ?? [];
  const lost = names.find((name) => !codes.some((other) => readsIt(other, name)));
  if (code === undefined || lost === undefined) return;
  // An object that occurs twice among the captures may be read by its other name.
  if (REFERENCES.some((start) => Buffer.prototype.indexOf.call(captures, start) !== -1)) return;
  throw slip(
    `The function changes the capture "${lost}" and never reads it. It gets only a copy, so the ` +
      'change would be lost. Return what you need instead.',
    code,
  );
}

export function refuseLostAssignment(code: Analysis): void {
  if (!code.assignsToCopy) return;
  throw slip(
    'The function assigns to a variable that holds a copy of the value, so the change would be lost. ' +
      'Return the next value, as in (n) => n + 1, or change a field, as in (u) => { u.n++; }.',
    code,
  );
}

/** A library's promise settles after the commit, so its check would let every value through. */
export function refuseLostCheck({ codes }: CheckedVisitor): void {
  for (const code of codes) {
    const [, method] = /\.(\w+)Async\(/.exec(code.source) ?? [];
    if (method === undefined) continue;
    throw slip(`A trigger cannot wait for ${method}Async. Call ${method} instead.`, code);
  }
}
