// One user makes the same calls on two servers that differ only in what that user may not read.
import { closure } from '@sojourn/client';
import { expect, onTestFinished, test, vi } from 'vitest';
import { seeded, until } from '../support/scene.js';
import { metric } from '../support/servers.js';
import { ruledScene } from '../support/users.js';

const SEEDS = Number(process.env.SOJOURN_TEST_SEEDS ?? 1);
const FIRST_SEED = Number(process.env.SOJOURN_TEST_SEED ?? 1);
const STEPS = 250;
const KEYS = Array.from({ length: 24 }, (_, n) => `${'abc'[n % 3]}/${n}`);
/** A write to a key that a hidden entry has would be refused, which cannot be hidden. */
const WRITABLE = KEYS.slice(0, 12);
const SHARED = KEYS.slice(12);
const HOUR = 3_600_000;

const write = ({ before, after }, user) => [before, after].every((v) => !v || v.owner === user.sub);
const READ_RULES = {
  'an owner': (v, _key, user) => v.owner === user.sub,
  'an owner or a list, which may throw': (v, _key, user) =>
    v.owner === user.sub || v.readers.includes(user.sub),
  'a claim that the token lacks': (v, _key, user) => v.owner === user.sub || v.org === user.org,
  'such a claim in the sandbox': (v, _key, { sub, org }) =>
    /^[a-z]+$/.test(v.owner) && [sub, org].some((claim) => [v.owner, v.org].includes(claim)),
  'the sandbox': (v, _key, user) => /^[a-z]+$/.test(v.owner) && v.owner === user.sub,
  facts: (v, _key, user) => user.facts.owners.includes(v.owner),
};
/** They read and print entries that are hidden, and that differ between the worlds. */
const FACTS = {
  maps: ['m', 'deputies'],
  of({ m, deputies }, user) {
    const others = [...m.values({ prefix: 'c/2' })].map((v) => v?.secret);
    console.log(others);
    return { owners: [user.sub, ...(deputies.get(user.sub) ?? [])], others };
  },
};

function visibleValue(random) {
  const odd = [{ n: 'text' }, { deep: undefined }][random(12)];
  return { owner: 'ada', n: random(6), tags: [`t${random(3)}`], deep: { x: random(3) }, ...odd };
}

function hiddenValue(random) {
  const own = { ...visibleValue(random), owner: `other${random(2)}`, secret: random(1e9) };
  const odd = [null, 7, 'ada', { ...own, n: 5n }, { ...own, readers: ['bob'] }];
  const code = { ...own, run: closure(() => console.log('hidden code')) };
  return [...odd, code, { ...own, filler: 'x'.repeat(30_000) }][random(12)] ?? own;
}

/** Each gives a function of the user's database. A regular expression takes it to the sandbox. */
const CALLS = [
  (r, key) => (m) => [m.get(key), m.has(key), m.size(), m.getMany(KEYS.slice(r))],
  (_, key) => (m) => m.ttl(key).then((ms) => ms && Math.round(ms / HOUR)),
  (_, key) => (m) => m.delete(key),
  (_, key) => (m) => m.expire(key, HOUR),
  (_, __, own, value) => (m) => [m.set(own, value), m.get(own)],
  (_, __, own, value) => (m) => m.setIfAbsent(own, value),
  (_, __, own, value) => (m) => m.set(own, { ...value, owner: 'bob' }),
  (_, key) => (m) => m.applyToKey(key, (v) => console.log(v) ?? v.deep.x),
  (_, key) => (m) => m.applyToKey(key, (v) => console.log(v) ?? /a/.test(v.owner)),
  (_, key) => (m) => [0, 1].map(() => m.updateKey(key, (v) => void v.deep.x++)),
  (_, key) => (m) => [0, 1].map(() => m.updateKey(key, (v) => void (/a/.test(v.owner) && v.n++))),
  (_, key) => (m) =>
    m.updateKey(
      key,
      (v) => {
        throw new RangeError(JSON.stringify([v, /x/.source]));
      },
      { initial: { fresh: true } },
    ),
  (_, key) => (m) => m.with({ key }).applyTo((t) => [t.get(key), t.has(key), [...t.keys()]]),
  (_, key) => (m) =>
    m.with({ key }).applyTo((t) => [t.size, t.ttl(key) > 0, /x/.source && t.get(key)]),
  (r) => (m) => m.with({ r }).applyTo((t) => [...t.entries({ reverse: true, limit: r })]),
  (r) => (m) => m.with({ r }).applyTo((t) => [...t.keys({ index: 'byN', gte: r, limit: 3 })]),
  (r) => (m) => m.with({ r }).applyTo((t) => [/x/.source, ...t.keys({ index: 'byN', gte: r })]),
  (_, key) => (m) =>
    m.with({ key }).update((t) => {
      t.set(key, { owner: 'ada' });
      return [t.delete(key), t.has(key)];
    }),
  (_, key, own, value) => (m) =>
    m.with({ key, own, value }).update((t) => {
      t.set(own, value);
      return [/x/.source, t.delete(key), t.size];
    }),
  (_, key) => (m, db) =>
    db.with({ key }).update({ m, n: db.map('n') }, ({ m, n }) => [m.expire(key, null), n.get(key)]),
  () => (_, db) => db.maps(),
  (_, key) => async (m, db) => {
    const shown = [];
    const view = db.with({ key }).view([m], ([a]) => [a.get(key).deep.x, a.size]);
    await (await view.watch((result) => shown.push(result))).close();
    return shown;
  },
  () => (m) => m.query({ prefix: 'b/', reverse: true }).entries(),
  () => (m) =>
    m
      .query()
      .map((v, key) => console.log(key, v) ?? v.deep.x)
      .toArray(),
  () => (m) =>
    m
      .query()
      .filter((v) => v.n.toFixed() === '1')
      .first(),
  () => (m) => m.query().groupBy((v) => v.owner),
  () => (m) => m.query().sum((v) => v.n),
  () => (m) => Array.fromAsync?.(m.query()) ?? m.query().toArray(),
  (r) => (m) => m.query({ index: 'byN', gte: r }).entries(),
  (r) => (m) => m.query({ index: 'byN', lt: r }).explain(),
  (r) => (m) =>
    m
      .with({ r })
      .query()
      .filter((v) => v.n === r)
      .explain(),
  (r) => (m) =>
    m
      .with({ r })
      .query()
      .filter((v) => v.n >= r)
      .limit(2)
      .explain(),
  (r) => (m) =>
    m
      .with({ r })
      .query()
      .filter((v) => v.tags.includes(`t${r}`))
      .entries(),
  () => (m) =>
    m
      .query()
      .sort((a, b) => a.n - b.n)
      .limit(3)
      .explain(),
  () => (m) =>
    m
      .query()
      .sort((a, b) => b.n - a.n)
      .limit(3)
      .entries(),
  (r) => async (m) => {
    const query = [m.query(), m.query({ index: 'byN' }), m.query().sort((a, b) => a.n - b.n)][
      r % 3
    ];
    const pages = [await query.page({ size: 3 })];
    while (pages.at(-1).next) pages.push(await query.page({ size: 3, after: pages.at(-1).next }));
    return pages.map(({ entries }) => entries);
  },
  (r) => async (m) => {
    const progress = [];
    const query = m
      .with({ r })
      .query()
      .filter((v) => v.n > r);
    const onProgress = (each) => progress.push(each);
    return [
      await query.updateEach(
        (v) => {
          v.seen = true;
        },
        { onProgress },
      ),
      progress,
    ];
  },
  (r) => (m) =>
    m
      .with({ r })
      .query({ prefix: 'c/' })
      .filter((v) => v.n === r)
      .deleteEach(),
];

const LIVE = [
  (m) => m.query(),
  (m) => m.query().filter((v) => v.n > 2 || v.isEnd),
  (m) => m.query().map((v, key) => [key, /a/.test(v.owner), v.secret]),
  (m) => m.query({ index: 'byN', gte: 2 }),
];
const WATCHED = [
  (m) => m.query().count(),
  (m) => m.query().entries(),
  (m) =>
    m
      .query()
      .sort((a, b) => `${a.n}`.localeCompare(`${b.n}`))
      .limit(2)
      .entries(),
  (m, db) =>
    db.view([m, db.map('n')], ([a, b]) => [[...a.entries({ prefix: 'a/' })], [...b.keys()]]),
  (m, db) => db.view([m], ([a]) => [a.size, a.get('c/23'), a.has('b/22')]),
  (m, db) => db.view([m], ([a]) => console.log('ran') ?? [...a.keys({ index: 'byN', limit: 2 })]),
  (m, db) =>
    db.view([m], ([a]) => console.log(/ran/.source) ?? [...a.entries({ reverse: true, limit: 3 })]),
];

async function outcomeOf(work) {
  try {
    return { value: await work };
  } catch ({ code, message, cause }) {
    return { code, message, cause };
  }
}

class World {
  changes = LIVE.map(() => []);
  watched = [];
  cursors = [];

  static async open(read, random, hides) {
    const world = new World();
    const rules = { '*': { read, write } };
    const { server, admin, signIn } = await ruledScene(rules, {
      auth: { anyCode: true },
      colocate: [''],
      facts: read === READ_RULES.facts ? FACTS : undefined,
    });
    Object.assign(world, { server, admin, random, hides, db: await signIn('ada') });
    await admin.map('m').createIndex('byN', (v) => v.n);
    await admin.map('m').createIndex('byTag', (v) => v.tags, { multi: true });
    await admin.map('m').createIndex('byOwner', (v) => v.owner);
    const others = Array.from({ length: hides ? 1200 : 0 }, (_, n) => [
      `${'abc'[n % 3]}/${n}x`,
      { ...visibleValue(random), owner: 'bob' },
    ]);
    await admin
      .map('m')
      .setMany([...others, ['b/cy', { owner: 'cy', n: 3, tags: [], deep: {}, readers: [] }]]);
    // Ada could have read this, but only before she first subscribed.
    world.early = (
      await (
        await signIn('bob')
      )
        .map('m')
        .query()
        .subscribe(() => {})
    ).cursor;
    world.ofBackEnd = (
      await admin
        .map('m')
        .query()
        .subscribe(() => {}, { initial: false })
    ).cursor;
    await admin.map('m').set('withdrawn', { owner: hides ? 'ada' : 'bob' });
    await admin.map('m').delete('withdrawn');
    world.map = world.db.map('m');
    for (const [at, queryOf] of LIVE.entries()) {
      const note = ({ cursor: _, ...change }) => world.changes[at].push(change);
      world.cursors[at] = (await queryOf(world.map).subscribe(note)).cursor;
    }
    for (const [at, resultOf] of WATCHED.entries())
      await resultOf(world.map, world.db).watch((result) => {
        world.watched[at] = result;
      });
    return world;
  }

  /** The key is hidden in one world, and missing in the other. */
  async hide(name, key) {
    const map = this.admin.map(name);
    if (!this.hides) await map.delete(key);
    else
      await map.set(key, hiddenValue(this.random), {
        ttlMs: [undefined, 5 * HOUR][this.random(2)],
      });
  }

  /** Cursors that no server gave to Ada for her first query. */
  forgeries() {
    const [own, ofOtherQuery] = this.cursors;
    const parts = own.split('.');
    const withOwnSeal = (cursor) => [...cursor.split('.').slice(0, 3), ...parts.slice(3)].join('.');
    const others = [this.early, this.ofBackEnd];
    return [
      ...['1.0.0', withOwnSeal('2.0.0'), ofOtherQuery, ...others, ...others.map(withOwnSeal)],
      ...[parts.slice(0, -1), parts.toSpliced(3, 0, 'w0')].map((each) => each.join('.')),
    ];
  }

  /** All that the user learns from `work`, and from the watches meanwhile. */
  async call(work) {
    const log = vi.mocked(console.log).mockClear();
    const outcomes = await Promise.all([work(this.map, this.db)].flat().map(outcomeOf));
    await this.db.caughtUp();
    // How many runs a view takes for several writes is a matter of timing.
    const printed = log.mock.calls.filter(([text]) => text !== 'ran');
    return {
      outcomes,
      printed,
      watched: [...this.watched],
      hasRun: printed.length < log.mock.calls.length,
    };
  }
}

const cases = Object.keys(READ_RULES).flatMap((name) =>
  Array.from({ length: SEEDS }, (_, n) => [name, FIRST_SEED + n]),
);

test.each(cases)(
  'hidden entries show in nothing, with a rule by %s (seed %i)',
  async (name, seed) => {
    const random = seeded(seed * 7 + name.length);
    const pick = (items) => items[random(items.length)];
    const log = vi.spyOn(console, 'log').mockImplementation(() => {});
    onTestFinished(() => log.mockRestore());
    const worlds = [];
    for (const hides of [false, true])
      worlds.push(await World.open(READ_RULES[name], seeded(seed), hides));
    const [bare, crowded] = worlds;
    const inBoth = (work) => Promise.all(worlds.map(work));
    const codes = new Set();

    for (let step = 0; step < STEPS; step++) {
      const [hiddenKey, key, value] = [pick(SHARED), pick(KEYS), visibleValue(random)];
      const mapName = pick(['m', 'm', 'm', 'n']);
      const hidden = await bare.call(() => bare.hide(mapName, hiddenKey));
      expect(await crowded.call(() => crowded.hide(mapName, hiddenKey)), `step ${step}`).toEqual(
        hidden,
      );
      if (random(2) === 0) await inBoth(({ admin }) => admin.map('m').set(key, value));
      // A subscription may show a change of the facts before an earlier write to its own map.
      await inBoth(({ db }) => db.caughtUp());
      // Under the rule with facts, Ada comes to see this entry, and ceases to.
      const deputies = ['cy'].slice(random(2));
      if (step % 10 === 0) await inBoth(({ admin }) => admin.map('deputies').set('ada', deputies));
      await inBoth(({ db }) => db.caughtUp());
      const at = step % CALLS.length;
      const work = CALLS[at](
        random(5),
        pick([hiddenKey, key]),
        pick(WRITABLE),
        visibleValue(random),
      );
      const expected = { ...(await bare.call(work)), hasRun: expect.any(Boolean) };
      expect(await crowded.call(work), `step ${step}: ${CALLS[at]}`).toEqual(expected);
      for (const { code } of expected.outcomes) codes.add(code);
    }

    await inBoth(({ admin }) => admin.map('deputies').clear());
    await inBoth(({ db }) => db.caughtUp());
    await inBoth(({ admin }) => admin.map('m').set('end', { owner: 'ada', n: 9, isEnd: true }));
    const hasEnded = (changes) => expect(changes.at(-1)?.key).toBe('end');
    const resumed = await inBoth(async ({ map, cursors: [cursor] }) => {
      const changes = [];
      await map
        .query()
        .subscribe(({ cursor: _, ...change }) => changes.push(change), { after: cursor });
      return changes;
    });
    await until(() => worlds.flatMap(({ changes }) => changes).forEach(hasEnded));
    expect(crowded.changes).toEqual(bare.changes);
    // These resume under the facts of now, which did not hold all the time.
    const ownChanges = bare.changes[0].filter(({ key }) => key !== 'b/cy');
    expect(resumed).toEqual([ownChanges, ownChanges]);
    expect(ownChanges.length < bare.changes[0].length).toBe(name === 'facts');
    for (const world of worlds) {
      const leaked = [];
      for (const after of world.forgeries()) {
        const resuming = world.map.query().subscribe((change) => leaked.push(change), { after });
        expect((await outcomeOf(resuming)).code, after).toBe('CURSOR_EXPIRED');
      }
      expect(leaked).toEqual([]);
    }
    const results = await Promise.all(WATCHED.map((resultOf) => resultOf(bare.map, bare.db)));
    await until(() => expect(worlds.map(({ watched }) => watched)).toEqual([results, results]));

    // The comparison was of something.
    expect([...codes]).toEqual(expect.arrayContaining([undefined, 'FORBIDDEN', 'VISITOR_THREW']));
    expect(bare.changes[0].filter(({ type }) => type === 'leave').length).toBeGreaterThan(10);
    expect(await crowded.admin.map('m').size()).toBeGreaterThan(1200);
    expect(await metric(crowded.server.url, 'queries_total', 'index')).toBeGreaterThan(20);
  },
);
