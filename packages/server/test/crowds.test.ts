// Many live queries on one map.
import { connect } from '@sojourn/client';
import { expect, test } from 'vitest';
import { cursorAt, errorOf, owned, scene, until } from './support/scene.js';
import { metric } from './support/servers.js';

const FILTERS = [
  [
    'can be looked up',
    (me) => (query) => query.with({ me }).filter((v) => v.to.includes(me)),
    1000,
  ],
  [
    'is interpreted',
    (me) => (query) => query.with({ me }).filter((v) => v.to.some((to) => to === me)),
    500_000,
  ],
  [
    'needs the sandbox',
    (me) => (query) => query.with({ me }).filter((v) => /^m/.test(v.text) && v.to.indexOf(me) >= 0),
    500_000,
  ],
];

test.each(FILTERS)(
  '500 subscribers whose filter %s all get their part of 1,000 writes',
  async (_, filterFor, mostEvaluations) => {
    const { server, map } = await scene();
    const heard = Array.from({ length: 500 }, () => []);
    let all = 0;
    await map.subscribe(() => all++);
    await Promise.all(
      heard.map((keys, n) => {
        const query = { with: (captures) => map.with(captures).query() };
        return filterFor(`u${n}`)(query).subscribe(({ key }) => keys.push(key));
      }),
    );
    await map.setMany(
      Array.from({ length: 1000 }, (_, n) => [`k${n}`, { text: 'message', to: [`u${n % 500}`] }]),
    );
    await until(() => expect([all, heard.flat().length]).toEqual([1000, 1000]));
    expect(heard).toEqual(heard.map((_, n) => [`k${n}`, `k${n + 500}`]));
    expect(await metric(server.url, 'evaluations_total')).toBeLessThanOrEqual(
      1000 + mostEvaluations,
    );
  },
);

test('2,000 subscribers that resume inside commits, each at its own place, miss and repeat nothing', async () => {
  const { server, map } = await scene();
  const [teams, writes] = [2000, 6000];
  const cursors = [];
  await map.subscribe(({ cursor }) => cursors.push(cursor));
  for (let start = 0; start < writes; start += 24) {
    const numbers = Array.from({ length: 24 }, (_, offset) => start + offset);
    await map.setMany(numbers.map((n) => [`k${n}`, { team: n % teams, n }]));
  }
  await until(() => expect(cursors).toHaveLength(writes));

  const heard = Array.from({ length: teams }, () => []);
  const dbs = await Promise.all([0, 1, 2, 3].map(() => owned(connect(server.url))));
  await Promise.all(
    heard.map(async (numbers, team) => {
      const own = dbs[team % dbs.length].map('m').with({ team });
      const query = own.query().filter((entry) => entry.team === team);
      const after = await cursorAt(cursors[team], query);
      return query.subscribe(({ value }) => numbers.push(value.n), { after });
    }),
  );
  await until(() => expect(heard.flat().length).toBeGreaterThanOrEqual(writes - teams));
  expect(heard).toEqual(heard.map((_, team) => [team + teams, team + 2 * teams]));
});

test('a subscriber that resumes catches up beside slow ones, while the writes go on', async () => {
  const { server, map } = await scene();
  const cursors = [];
  await map.subscribe(({ cursor }) => cursors.push(cursor));
  for (let n = 0; n < 21; n++) await map.set('k', n);
  await until(() => expect(cursors).toHaveLength(21));
  const slow = (await owned(connect(server.url))).map('m');
  let slowChanges = 0;
  await Promise.all(
    Array.from({ length: 20 }, (_, id) =>
      slow
        .with({ id })
        .query()
        .filter(() => {
          let sum = id;
          for (let turn = 0; turn < 1_500_000; turn++) sum = (sum * 31 + turn) | 0;
          return sum !== 0.5;
        })
        .subscribe(() => slowChanges++),
    ),
  );
  let isWriting = true;
  const writing = (async () => {
    for (let n = 21; isWriting; n++) await map.set('k', n);
  })();
  await until(() => expect(slowChanges).toBeGreaterThan(20));

  const heard = [];
  await map.subscribe(({ value }) => heard.push(value), { after: cursors[0] });
  await until(() => expect(heard.length).toBeGreaterThan(40));
  isWriting = false;
  await writing;
  expect(heard).toEqual(heard.map((_, at) => at + 1));
});

test.each([
  ['first', (query) => query.first()],
  ['a limit', (query) => query.limit(1).toArray()],
  ['a page', (query) => query.page({ size: 1 })],
])('a watch of %s runs again only for the entries that pass its filter', async (_, end) => {
  const { server, map } = await scene();
  const results = [[], []];
  for (const [team, own] of results.entries()) {
    const query = map
      .with({ team })
      .query()
      .filter((entry) => entry.team === team);
    await end(query).watch((result) => own.push(JSON.stringify(result ?? null)));
  }
  await map.set('a', { team: 0, name: 'Ada' });
  await until(() => expect(results[0].at(-1)).toContain('Ada'));
  expect(await metric(server.url, 'queries_total')).toBe(3);
});

test('a watch that stops early ends at a failing entry only once it gets to it', async () => {
  const { map } = await scene();
  await map.set('b', { name: 'Bo' });
  const [names, errors] = [[], []];
  await map
    .query()
    .filter((entry) => entry.name.length > 0)
    .first()
    .watch(({ name }) => names.push(name), { onError: ({ code }) => errors.push(code) });
  await map.set('c', {});
  await map.set('b', { name: 'Bea' });
  await until(() => expect(names).toEqual(['Bo', 'Bea']));
  expect(errors).toEqual([]);
  await map.delete('b');
  await until(() => expect(errors).toEqual(['VISITOR_THREW']));
});

test('a subscription or a watch that is certain to read the clock is refused at once', async () => {
  const { map } = await scene();
  const due = map.query().filter((job) => job.runAt <= Date.now());
  const random = map.query().map((job) => {
    const weight = Math.random();
    return /a/.test(job) ? weight : 0;
  });
  for (const [attempt, what] of [
    [() => due.subscribe(() => {}), 'the clock'],
    [() => due.count().watch(() => {}), 'the clock'],
    [() => random.subscribe(() => {}), 'Math.random()'],
  ]) {
    expect(await errorOf(attempt())).toMatchObject({
      code: 'VISITOR_THREW',
      message: expect.stringContaining(`cannot use ${what}`),
      cause: expect.any(TypeError),
    });
  }

  const heard = [];
  await map
    .query()
    .filter((job) => job.done || job.runAt <= Date.now())
    .subscribe(({ key }) => heard.push(key));
  await map.set('a', { done: true });
  await until(() => expect(heard).toEqual(['a']));
});
