import { expect, test } from 'vitest';
import { errorOf } from '../support/scene.js';
import { ruledScene } from '../support/users.js';

const MiB = 1024 * 1024;
const ANYTHING = { read: () => true, write: () => true };
/** So that next to nothing is given back while a test runs. */
const SLOW_REFILL = { receiptMs: 2 ** 40 };

const codesOf = (calls) =>
  Promise.all(calls.map((call) => call.then(() => 'done').catch(({ code }) => code)));

test.each([
  ['results', (map) => map.update(() => 'x'.repeat(2 ** 20)), 'done'],
  [
    'errors',
    (map) =>
      map.update(() => {
        throw { pad: 'x'.repeat(2 ** 20) };
      }),
    'VISITOR_THREW',
  ],
  ['values', (map, at) => map.set(`${at}`, 'x'.repeat(MiB)), 'done'],
])('the %s that a user has the store keep have a budget', async (kind, write, usual) => {
  const rules = { m: kind === 'values' ? ANYTHING : { read: () => true, write: () => false } };
  const limits = { userWriteBytes: 4 * MiB, ...SLOW_REFILL };
  const { admin, signIn } = await ruledScene(rules, { limits });
  const map = (await signIn('ada')).map('m');
  const codes = await codesOf(Array.from({ length: 12 }, (_, at) => write(map, at)));
  // Calls on different keys have no order, so any four may be the ones that fit.
  expect(codes.sort()).toEqual([...Array(4).fill(usual), ...Array(8).fill('OVERLOADED')].sort());

  const again = (await signIn('ada')).map('m');
  expect((await errorOf(write(again, 0))).message).toMatch(/userWriteBytes.*Try again in \d+ s/);
  expect(await again.size()).toBe(kind === 'values' ? 4 : 0);
  expect(await codesOf([write((await signIn('bob')).map('m'), 20)])).toEqual([usual]);
  expect(await codesOf([write(admin.map('m'), 21)])).toEqual([usual]);
});

test('the default budget ends a flood of large results', async () => {
  const rules = { m: { read: () => true, write: () => false } };
  const { signIn } = await ruledScene(rules, { limits: SLOW_REFILL, store: 'memory' });
  const map = (await signIn('ada')).map('m');
  const codes = [];
  while (codes.length < 30) codes.push(...(await codesOf([map.update(() => 'x'.repeat(5e6))])));
  expect(codes.indexOf('OVERLOADED')).toBe(27);
});

test('a user makes only so many maps, and all users leave some to the back end', async () => {
  const { admin, signIn } = await ruledScene({ 'rooms/*': ANYTHING }, { limits: { maps: 400 } });
  const fill = async (sub) => {
    const db = await signIn(sub);
    const writes = Array.from({ length: 300 }, (_, n) => db.map(`rooms/${sub}${n}`).set('k', 1));
    return (await codesOf(writes)).filter((code) => code === 'done').length;
  };
  expect([await fill('ada'), await fill('bob')]).toEqual([256, 104]);
  await admin.map('orders').set('k', 1);

  const [room] = (await admin.maps()).filter((name) => name.startsWith('rooms/ada'));
  const db = await signIn('ada');
  await db.map(room).set('other', 2);
  expect((await errorOf(db.map('rooms/more').set('k', 1))).message).toContain('userMaps');
});
