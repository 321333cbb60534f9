import { expect, test } from 'vitest';
import { IntervalTree } from '../../src/model/interval-tree.js';
import { seeded } from '../support/scene.js';

test('it finds the intervals that a search of all would', () => {
  const random = seeded(1);
  const key = () => random(400).toString(7);
  const tree = new IntervalTree();
  const intervals = [];
  for (let step = 0; step < 3000; step++) {
    if (random(5) < 3) intervals.push(tree.add(key(), random(9) === 0 ? undefined : key(), step));
    else for (const gone of intervals.splice(random(intervals.length), 1)) tree.delete(gone);
    const [sought, found] = [key(), new Set()];
    tree.find(sought, found);
    const holding = intervals.filter(({ gte, lt }) => gte <= sought && sought < lt);
    expect([...found].sort()).toEqual(holding.map(({ item }) => item).sort());
  }
  for (const interval of intervals) tree.delete(interval);
  expect(tree.isEmpty).toBe(true);
});
