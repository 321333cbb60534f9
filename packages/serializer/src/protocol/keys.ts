import { SojournError } from '../errors.js';

function utf8Length(text: string): number {
  let length = 0;
  for (const character of text) {
    const point = character.codePointAt(0) as number;
    length += point < 0x80 ? 1 : point < 0x800 ? 2 : point < 0x10000 ? 3 : 4;
  }
  return length;
}

/** Throws unless `key` can name an entry or a map. `what` starts the message, as in "A key". */
export function checkKey(key: unknown, keyBytes: number, what = 'A key'): asserts key is string {
  if (typeof key !== 'string') {
    const type = key === null ? 'null' : typeof key;
    throw new SojournError('INVALID_ARGUMENT', `${what} must be a string, not ${type}.`);
  }
  if (key.length * 3 > keyBytes && utf8Length(key) > keyBytes) {
    throw new SojournError(
      'TOO_LARGE',
      `${what} of ${utf8Length(key)} bytes is past the limit keyBytes (${keyBytes}).`,
    );
  }
  if (/\p{Surrogate}/u.test(key)) {
    throw new SojournError(
      'INVALID_ARGUMENT',
      `${what} holds half of a surrogate pair, which has no UTF-8 form: ${JSON.stringify(key)}. ` +
        'Use key.toWellFormed().',
    );
  }
}

/** Orders keys by their UTF-8 bytes. `<` differs: it puts emoji before U+E000 to U+FFFF. */
export function compareKeys(a: string, b: string): number {
  const shared = Math.min(a.length, b.length);
  for (let index = 0; index < shared; index++) {
    if (a.charCodeAt(index) !== b.charCodeAt(index)) {
      return (a.codePointAt(index) as number) - (b.codePointAt(index) as number);
    }
  }
  return a.length - b.length;
}
