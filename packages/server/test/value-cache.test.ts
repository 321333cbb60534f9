import { expect, test } from 'vitest';
import { ValueCache } from '../src/engine/value-cache.js';
import { seeded } from './support/scene.js';

test.each([1, 5000, 1_000_000])('a cache of %i bytes gives the latest entry or none', (bytes) => {
  const random = seeded(bytes);
  const cache = new ValueCache(bytes);
  const maps = [0, 1].map(() => ({ id: cache.newMapId(), model: new Map() }));
  const plain = (entry) =>
    entry && `${entry.expiresAt} ${Buffer.from(entry.value).toString('hex')}`;
  const seen = { hits: 0, wrong: [] };
  for (let step = 0; step < 40_000; step++) {
    const map = maps[random(2)];
    const key = ['', 'k', '😀'][random(3)].repeat(random(4)) + (random(20) || '');
    if (random(2000) === 0) Object.assign(map, { id: cache.newMapId(), model: new Map() });
    if (random(2) === 0) {
      const value = new Uint8Array([0, 8, 8, random(400)][random(4)]).fill(step);
      const entry = random(6) === 0 ? undefined : { value, expiresAt: random(2) * step };
      cache.set(map.id, key, entry);
      map.model.set(key, entry ?? null);
      continue;
    }
    const found = cache.get(map.id, key);
    if (found === undefined) continue;
    seen.hits++;
    if (plain(found) !== plain(map.model.get(key))) seen.wrong.push(step);
  }
  expect(seen.wrong).toEqual([]);
  expect(seen.hits).toBeGreaterThan(bytes > 5000 ? 10_000 : 100);
});
