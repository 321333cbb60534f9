import { closure } from '@sojourn/serializer';
import { fromSource } from './helpers.js';

// Between them these use every part of the formats. fixtures/format-1.json holds their bytes.

export function sampleClosure() {
  const [rule, captures] = fromSource(`() => {
    class Shape { static sides = 0; area() { return 0; } }
    class Square extends Shape { constructor(side) { super(); this.side = side; } area() { return this.side ** 2; } }
    const even = (n) => n === 0 || odd(n - 1), odd = (n) => n !== 0 && even(n - 1);
    const rule = (n) => [even(n), unit.area(), abs(-n), inner(n), '<!--'];
    return [rule, { Shape, Square, even, odd, unit: new Square(3), abs: Math.abs }];
  }`)();
  return closure(rule, { ...captures, inner: closure(fromSource('(n) => n + by'), { by: 1 }) });
}

export function sampleValue() {
  const value = {
    scalars: [
      null,
      undefined,
      true,
      1,
      -200,
      70_000,
      -0,
      1.5,
      Number.NaN,
      -(2n ** 70n),
      'é',
      '\ud83d',
    ],
    objects: [new Date(1), /a/g, new Map([[1, 2]]), new Set([3]), Object('boxed')],
    bytes: [Uint8Array.of(1), Uint8Array.of(2).buffer, Int16Array.of(-2)],
    error: Object.assign(new RangeError('far', { cause: 1 }), { stack: 'here', code: 2 }),
    match: /a/.exec('ba'),
  };
  return Object.assign(value, { self: value });
}
