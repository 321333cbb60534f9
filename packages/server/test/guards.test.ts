import { closure } from '@sojourn/client';
import { expect, test } from 'vitest';
import { cursorAt, scene, seeded, until } from './support/scene.js';
import { metric } from './support/servers.js';

const LONG = 'x'.repeat(200);
const PRIMITIVES = [
  0,
  -0,
  1,
  '1',
  1n,
  Number.NaN,
  '',
  'a',
  true,
  'true',
  null,
  undefined,
  `${LONG}a`,
  `${LONG}b`,
  '\ud83d',
  '\ufffd',
];
const OPERANDS = [...PRIMITIVES, {}, [1, 'a', Number.NaN], new Set([0, 'a']), 'k1', 'k'];

// A list is a chain of filters. The last ones only look as if they could be looked up.
const FILTERS = [
  '(e) => e.a === c',
  '(e) => c === e.a && e.b !== 1',
  '(e) => e.a.length === c',
  '(e) => e?.nested?.a === c',
  '(e) => e.nested.a === box.c',
  '({ b }) => b === c',
  '(e) => e === c',
  '(e, key) => key === c',
  'function (e) { return e.b === 1 && e.a !== c; }',
  '(e) => e.a === null',
  '(e) => { return e.a === c; }',
  '(e) => { const { a } = e; if (a !== c) return false; return e.b !== 1; }',
  '(e) => { const same = (x, y) => x === y; return same(e.nested.a, c); }',
  '(e) => new Set([c, 1]).has(e.a)',
  ['(e) => e.b !== 1', '(e) => e.a === c'],
  ['(e) => e.nested.list.length > 0', '(e) => e.a === c'],
  '(e) => e.a === c || e.b === 1',
  '(e) => e.a == c',
  '(e) => (e.a === c) === false',
  '(e, c) => e.a === c',
  '({ a = 1 }) => a === c',
  '(e) => e[c] === 1',
  '(e) => e.a === e.b',
  'function f(e) { return (!e.nested || !f(e.nested)) && e.a === c; }',
  '(e) => (e.a ? Number : String) === Number',
  '(e) => e.list.includes(c)',
  '(e) => e.nested.list?.includes(c)',
  '(e) => e.set.has(c)',
  '(e) => e.text.includes(c)',
  '(e) => c.includes(e.a)',
  '(e) => c.has(e.a)',
  '(e) => e.text.startsWith(c)',
  '(e, key) => key.startsWith(c)',
  '(e) => e.b && e.a === c',
  '(e) => e.b > c && e.a === c',
  '(e) => e.a === c || e.b === c',
  '(e) => e.text.toLowerCase() === c',
  '(e) => e.a === c && /a/.test(e.b)',
  '(e) => e.list.pop() === c',
];

/** What a subscription must hear: the filter, run on each write, up to its first error. */
function plainPath(filter, writes) {
  const heard = [];
  for (const { key, before, after } of writes) {
    try {
      const [was, is] = [before, after].map(
        (value) => value !== undefined && Boolean(filter(structuredClone(value), key)),
      );
      if (was || is) heard.push(`${was ? (is ? 'update' : 'leave') : 'enter'} ${key}`);
    } catch {
      return [...heard, 'VISITOR_THREW'];
    }
  }
  return heard;
}

test.each([1, 2])(
  'looking filters up gives what running them all gives (seed %i)',
  async (seed) => {
    const { map } = await scene();
    const random = seeded(seed);
    const pick = (items) => items[random(items.length)];
    const subscribers = await Promise.all(
      FILTERS.flatMap((source) => OPERANDS.map((c) => ({ source, c }))).map(
        async ({ source, c }) => {
          const filters = [source].flat().map((each) =>
            new Function('c', 'box', `return ${each}`)(structuredClone(c), {
              c: structuredClone(c),
            }),
          );
          const filter = (value, key) => filters.every((each) => each(value, key));
          const heard = [];
          const onError = ({ code }) => heard.push(code);
          const query = filters.reduce(
            (earlier, each) => earlier.filter(closure(each, { c, box: { c } })),
            map.query(),
          );
          await query.subscribe(({ type, key }) => heard.push(`${type} ${key}`), { onError });
          return { source, c, filter, heard };
        },
      ),
    );

    const state = new Map();
    const writes = [];
    for (let step = 0; step < 240; step++) {
      // Values on which filters throw come late, so that those filters are tried on the others first.
      const field = () => pick(step < 150 ? OPERANDS.filter((item) => item != null) : OPERANDS);
      const odd = step >= 200 && random(4) === 0;
      const [list, text] = [
        [pick(PRIMITIVES), pick(PRIMITIVES)],
        pick(['', 'a', 'A', 'k1', 'true', `${LONG}a`]),
      ];
      const nested = { a: field(), list: pick([[pick(PRIMITIVES)], undefined]) };
      const record = odd
        ? pick(PRIMITIVES)
        : { a: field(), b: field(), nested, list, text, set: new Set(list) };
      const [key, after] = [`k${random(6)}`, random(8) === 0 ? undefined : record];
      writes.push({ key, before: state.get(key), after });
      state.set(key, after);
      const written = after === undefined ? map.delete(key) : map.set(key, after);
      if (random(10) === 0) await written;
    }
    await until(() => {
      for (const { source, c, filter, heard } of subscribers) {
        expect(heard, `${source} with ${String(c)}`).toEqual(plainPath(filter, writes));
      }
    });
  },
);

const inRoom = (post, room) => post.room === room;

test.each([
  [
    'a comparison',
    (map, room) =>
      map
        .with({ room })
        .query()
        .filter((post) => post.room === room),
  ],
  [
    'a helper function',
    (map, room) =>
      map
        .with({ room, inRoom })
        .query()
        .filter((post) => inRoom(post, room)),
  ],
  [
    'a block',
    (map, room) =>
      map
        .with({ room })
        .query()
        .filter((post) => {
          const { room: own } = post;
          if (own !== room) return false;
          return !post.isHidden;
        }),
  ],
  [
    'a second filter',
    (map, room) =>
      map
        .with({ room })
        .query()
        .filter((post) => !post.isHidden)
        .filter((post) => post.room === room),
  ],
  [
    'a set',
    (map, room) => {
      const rooms = new Set([room, -1]);
      return map
        .with({ rooms })
        .query()
        .filter((post) => rooms.has(post.room));
    },
  ],
])(
  'a write runs only the filter that it concerns, once for all who share it: %s',
  async (_, queryOf) => {
    const { server, map } = await scene({ store: 'memory' });
    let heard = 0;
    const join = (room) => queryOf(map, room).subscribe(() => heard++);
    await Promise.all(Array.from({ length: 40 }, (_, index) => join(index % 20)));
    const post = (room) => map.set(`post ${room}`, { room });
    await Promise.all([post(7), post(8)]);
    await until(() => expect(heard).toBe(4));
    expect(await metric(server.url, 'evaluations_total')).toBe(2);
  },
);

test('subscribers that resume from different places catch up together', async () => {
  const { server, map } = await scene();
  const cursors = [];
  await map.subscribe(({ cursor }) => cursors.push(cursor));
  for (let batch = 0; batch < 40; batch++) {
    await map.setMany(Array.from({ length: 50 }, (_, index) => [`k${index}`, 50 * batch + index]));
  }
  await until(() => expect(cursors).toHaveLength(2000));

  const query = map.query().filter((n) => n % 100 === 0);
  const places = [];
  for (let index = 0; index < 100; index++) places.push(await cursorAt(cursors[7 * index], query));
  const heard = await Promise.all(
    places.map(async (after) => {
      const numbers = [];
      const listener = ({ value }) => value === undefined || numbers.push(value);
      await query.subscribe(listener, { after });
      return numbers;
    }),
  );
  const all = Array.from({ length: 20 }, (_, index) => 100 * index);
  expect(heard).toEqual(heard.map((_, index) => all.filter((n) => n > 7 * index)));
  // Each alone, they would need 165,000.
  expect(await metric(server.url, 'evaluations_total')).toBeLessThan(80_000);
});
