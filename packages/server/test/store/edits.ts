import { onTestFinished, vi } from 'vitest';
import { seeded as seededDraw } from '../support/scene.js';
import type { Change, Model } from './model.js';

/** Whole numbers below `end`, the same for each seed. */
export type Draw = (end: number) => number;

/** Also seeds `Math.random` for this test, since a store picks by chance which writes it logs whole. */
export function seeded(seed: number): Draw {
  const draw = seededDraw(seed);
  const spy = vi.spyOn(Math, 'random').mockImplementation(() => draw(2 ** 32) / 2 ** 32);
  onTestFinished(() => spy.mockRestore());
  return draw;
}

export const noise = (draw: Draw, length: number, letters = 256) =>
  Buffer.from(Array.from({ length }, () => draw(letters)));

/** Replaces, inserts or drops a few bytes in each of some places. */
export function edited(draw: Draw, value: Uint8Array, places = 1 + draw(3)) {
  let result = Buffer.from(value);
  for (let n = 0; n < places; n++) {
    const at = draw(result.length + 1);
    result = Buffer.concat([
      result.subarray(0, at),
      noise(draw, draw(6)),
      result.subarray(at + draw(6)),
    ]);
  }
  return result;
}

/** Mostly small edits of large values, among deletions, new values, expiries and repeats of a key. */
export function randomChanges(draw: Draw, { entries }: Model, keyCount: number): Change[] {
  const values = new Map([...entries].map(([key, { value }]) => [key, value]));
  return Array.from({ length: draw(8) }, () => {
    const [key, kind] = [`k${draw(keyCount)}`, draw(20)];
    const old = values.get(key);
    let value: Uint8Array | undefined;
    if (old === undefined || kind === 0) value = noise(draw, draw(8) ? 600 + draw(2000) : 9);
    else if (kind > 1) value = kind === 2 ? old : edited(draw, old);
    values.set(key, value);
    return [key, value, draw(4) ? 0 : 1 + draw(1000)];
  });
}
