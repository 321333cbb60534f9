import { closure, deserialize, revive, serialize } from '@sojourn/client';
import { expect, test } from 'vitest';
import { errorOf, scene } from './support/scene.js';
import { metric } from './support/servers.js';
import { ruledScene } from './support/users.js';

const UUID = /^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$/;

test.each([true, false])(
  'each call and query draws new ids, with interpreter: %s',
  async (interpreter) => {
    const { server, map } = await scene({ interpreter });
    const add = (m) => [1, 2].map(() => crypto.randomUUID()).map((id) => m.set(id, 1) ?? id);
    const ids = (await Promise.all(Array.from({ length: 50 }, () => map.update(add)))).flat();
    expect(await metric(server.url, 'visitor_runs_total', 'interpreter')).toBe(
      interpreter ? 50 : 0,
    );
    ids.push(
      ...(await map
        .query()
        .map(() => crypto.randomUUID())
        .toArray()),
    );
    ids.push(await map.applyToKey(ids[0], () => crypto.randomUUID()));
    expect(new Set(ids.filter((id) => UUID.test(id))).size).toBe(201);
    expect(new Set(ids.map((id) => id[19]))).toEqual(new Set('89ab'));
  },
);

test('it is refused wherever Math.random() is', async () => {
  const { db, map } = await scene();
  const refusals = [
    map.createIndex('id', () => crypto.randomUUID()),
    map
      .query()
      .filter(() => crypto.randomUUID())
      .subscribe(() => {}),
    db.view([map], ([m]) => m.size === 0 && crypto.randomUUID()).watch(() => {}),
    ruledScene({ m: { read: () => crypto.randomUUID() === '' } }),
  ];
  for (const { message } of await Promise.all(refusals.map(errorOf)))
    expect(message).toContain('crypto.randomUUID()');
  const other = await errorOf(map.applyTo(() => crypto.subtle));
  expect([other.code, other.message]).toEqual([
    'UNDECLARED_CAPTURE',
    expect.stringContaining('only'),
  ]);
});

test('a capture named crypto keeps its meaning and its id, beside the same source with none', async () => {
  const { map } = await scene();
  const global = closure(() => crypto.randomUUID());
  const captured = ((crypto) =>
    closure(
      () => crypto.randomUUID(),
      () => ({ crypto }),
    ))({
    randomUUID: () => 'mine',
  });
  expect(captured.descriptor).toMatchObject({
    source: '() => crypto.randomUUID()',
    codeId: global.descriptor.codeId,
  });
  await map.set('k', [captured, global]);
  const answers = [
    await map.applyToKey('k', (both) => both.map((each) => each())),
    [await map.applyToKey('k', captured), await map.applyToKey('k', global)],
    [captured, global].map((each) => revive(deserialize(serialize(each)))()),
  ];
  for (const answer of answers) expect(answer).toEqual(['mine', expect.stringMatching(UUID)]);
});
