import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { closure, connect } from '@sojourn/client';
import { expect, onTestFinished, test } from 'vitest';
import { errorOf, owned, scene, until } from './support/scene.js';
import { ruledScene } from './support/users.js';

/** In New York it is still January. */
const ORDER = { at: new Date('2026-02-01T03:30:00Z'), text: '2026-02-01T00:00' };

function moveTo(zone) {
  const before = process.env.TZ;
  process.env.TZ = zone;
  onTestFinished(() => {
    if (before === undefined) delete process.env.TZ;
    else process.env.TZ = before;
  });
}

const LOCAL = [
  (o) => [o.at.getMonth(), o.at.getDay(), o.at.getHours(), o.at.getMinutes()],
  (o) => o.at >= new Date(2026, 1, 1),
  (o) => o.at >= new Date(...[2026, 1]),
  (o) => [new Date(o.text), Date.parse(o.text)],
  (o) => o.at.toLocaleDateString(),
  (o) => `${o.at}`.slice(0, 33),
  (o) => o.at['get'.concat('Date')](),
  (o) => new Date(new Date(o.at).setHours(0, 0, 0, 0)),
  (o) => [
    o.at.getTimezoneOffset(),
    new Intl.DateTimeFormat('en', { timeStyle: 'short' }).format(o.at),
  ],
];

test.each([true, false])(
  'a visitor gives the local result (interpreter: %s)',
  async (interpreter) => {
    const { map } = await scene({ interpreter });
    await map.set('o', ORDER);
    for (const zone of ['America/New_York', 'UTC', 'Asia/Kathmandu']) {
      moveTo(zone);
      for (const visitor of LOCAL) {
        const results = [
          await map.applyToKey('o', visitor),
          await map.query().map(visitor).first(),
        ];
        expect(results, `${zone}: ${visitor}`).toEqual([visitor(ORDER), visitor(ORDER)]);
      }
    }
  },
);

test('clients of two zones share no live query, and no index or stored closure follows them', async () => {
  moveTo('UTC');
  const { server, map } = await scene();
  await map.createIndex('byMonth', (o) => o.at?.getMonth());
  await map.set('stored', { monthOf: closure((date) => date.getMonth()) });
  const seen = { here: [], there: [] };
  const follow = (own, months) =>
    own
      .query({ prefix: 'o' })
      .map((o) => o.at.getMonth())
      .subscribe(({ value }) => months.push(value));
  await follow(map, seen.here);

  moveTo('America/New_York');
  const far = (await owned(connect(server.url))).map('m');
  await follow(far, seen.there);
  await far.set('o', ORDER);
  await until(() => expect(seen).toEqual({ here: [1], there: [0] }));
  expect(
    await far
      .query()
      .filter((o) => o.at?.getMonth() === 0)
      .count(),
  ).toBe(1);
  expect(
    await far
      .query({ index: 'byMonth', equals: 1 })
      .map((o) => o.at.getMonth())
      .toArray(),
  ).toEqual([0]);
  const { at } = ORDER;
  expect(
    await far.with({ at }).applyToKey('stored', (s) => [s.monthOf(at), at.getMonth()]),
  ).toEqual([1, 0]);
  await far.createIndex('byMonth', (o) => o.at?.getMonth());
});

test('a function that depends on the zone is not stored from another zone', async () => {
  moveTo('America/New_York');
  const { db, map } = await scene();
  const filled = db.map('filled');
  await filled.set('k', { n: 1 });
  const hourOf = closure((date) => date.getHours());
  const own = map.with({ hourOf });
  for (const store of [
    () => own.update((m) => m.set('k', { hourOf })),
    () => own.updateKey('k', () => ({ hourOf }), { initial: {} }),
    () =>
      filled
        .with({ hourOf })
        .query()
        .filter((v) => v.n > 0)
        .updateEach(() => ({ hourOf })),
    () => map.createIndex('byMonth', (o) => o.at.getMonth()),
    () => map.createIndex('byDay', (o) => o.at.toLocaleDateString('sv')),
    () => map.set('k', { isNew: closure((o) => o.at >= new Date(2026, 1, 1)) }),
    () => ruledScene({ m: { read: (o) => o.at.getDay() > 0 } }),
  ])
    expect((await errorOf(store())).message, `${store}`).toMatch(
      /time zone.*UTC.*America\/New_York/,
    );
  await map.createIndex('byMonth', (o) => o.at.getUTCMonth());
  await map.createIndex('byDay', (o) => o.at.toLocaleDateString('sv', { timeZone: 'Europe/Oslo' }));
  expect([await map.size(), (await map.indexes()).length]).toEqual([0, 2]);
});

test('a zone with no name is refused only where it counts', async () => {
  moveTo('XYZ+3:15');
  const { map } = await scene();
  await map.set('o', ORDER);
  expect(await map.applyToKey('o', (o) => /Z/.test(o.at.toISOString()))).toBe(true);
  const outcome = await map.applyToKey('o', (o) => o.at.getMinutes()).catch(({ code }) => code);
  expect(['UNSUPPORTED_FUNCTION', ORDER.at.getMinutes()]).toContain(outcome);
});

test("a visitor formats and compares in its client's language", async () => {
  const { server, map } = await scene();
  await map.set('o', { ...ORDER, names: ['z', 'ä'], n: 1234.5 });
  const program = `
    import { connect } from '@sojourn/client';
    const db = await connect('${server.url}');
    const [map, results] = [db.map('m'), []];
    for (const visitor of [
      (o) => o.names.toSorted((a, b) => a.localeCompare(b)),
      (o) => [o.n.toLocaleString(), o.at.toLocaleDateString(), new Intl.NumberFormat().format(o.n)],
      (o) => [o.at.toLocaleString('default', { month: 'long' }), o.n.toLocaleString([]), 'ä'.localeCompare('z', [])],
    ]) results.push([await map.applyToKey('o', visitor), visitor(await map.get('o'))]);
    console.log(JSON.stringify(results));
    await db.close();`;
  const env = { ...process.env, LC_ALL: 'sv_SE.UTF-8' };
  const { stdout } = await promisify(execFile)(
    process.execPath,
    ['--input-type=module', '-e', program],
    { env },
  );
  const results = JSON.parse(stdout);
  for (const [remote, local] of results) expect(remote).toEqual(local);
  expect(results[0][0]).toEqual(['z', 'ä']);
});
