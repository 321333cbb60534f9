// Read rules of many shapes against plain JavaScript: no plan or guard may leave a visible entry out.
import { closure } from '@sojourn/client';
import { expect, test } from 'vitest';
import { seeded, until } from '../support/scene.js';
import { metric } from '../support/servers.js';
import { ruledScene } from '../support/users.js';

const SEEDS = Number(process.env.SOJOURN_TEST_SEEDS ?? 1);
const FIRST_SEED = Number(process.env.SOJOURN_TEST_SEED ?? 1);
const ROUNDS = 2;

const staff = new Set(['ada', 'cy']);
const owns = (v, user) => v.owner === user.sub;
const RULES = [
  (v, _, u) => v.owner === u.sub,
  (v, _, u) => v?.owner === u.sub || v?.open === true,
  (v, _, u) => v.open || v.owner === u.sub,
  (v, _, u) => v.owner !== u.sub,
  (v, _, u) => !(v.owner !== u.sub || v.open),
  (v, _, u) => v.team === u.team,
  (v, _, u) => v.team === undefined || u.teams.includes(v.team),
  (v, _, u) => u.teams?.includes(v.team) ?? v.open,
  (v, _, u) => u.teams.some((team) => v.readers.includes(team)),
  (v, _, u) => v.readers.includes(u.sub),
  (v, _, u) => v.readers?.includes(u.sub) || v.owner === u.sub,
  (v, _, u) => (v.readers ?? []).includes(u.sub),
  (v, _, u) => !v.readers?.includes(u.sub),
  (v, _, u) => v.readers[0] === u.sub,
  (v, _, u) => v.readers.length === u.level,
  (v, _, u) => v.readers.pop() === u.sub && v.readers.includes('bob'),
  (v, _, u) => v.acl[u.sub] === true,
  (v, _, u) => u.sub in v.acl,
  (v, _, u) => v.acl?.by === u.team,
  (v, _, u) => v.n <= u.level,
  (v, _, u) => !(v.n > u.level) && v.owner === u.sub,
  (v, _, u) => v.owner.startsWith(u.sub),
  (v, _, u) => v.owner.toLowerCase() === u.sub,
  (v, _, u) => (v.open ? v.n === 1 : v.owner === u.sub),
  (v, _, u) => (v.owner ?? 'ada') === u.sub,
  (v, _, u) => v === u.sub,
  (v, _, u) => u.level > 1 || v.owner === u.sub,
  (_, key, u) => key.startsWith(`${u.sub}/`),
  (_, key, u) => key.split('/')[0] === u.sub,
  (_, key, u) => key.includes(u.sub),
  (v, key, u) => key === `${u.sub}/1` || key.startsWith('all/') || v.owner === u.sub,
  (v, key, u) => key >= u.sub && v.team === u.team,
  (v, key) => key.startsWith(v.owner),
  ({ owner, open = false }, _, { sub }) => owner === sub || open,
  (v, _, u) => /^a/.test(v.team) || v.owner === u.sub,
  (v, _, u) => {
    if (v.open === false) return false;
    if (v.owner === u.sub) return true;
    return v.team === u.team;
  },
  (v, _, u) => {
    try {
      return v.readers.includes(u.sub);
    } catch {
      return true;
    }
  },
  (v, _, u) => {
    for (const team of u.teams) if (v.team === team) return true;
    return false;
  },
  (v, _, u) => {
    v.owner ??= u.sub;
    return v.owner === u.sub;
  },
  (v, _, u) => (u.teams.shift() ?? 'none') === v.team,
  closure(
    (v, _, u) => owns(v, u) || (staff.has(u.sub) && staff.has(v.owner)),
    () => ({ owns, staff }),
  ),
];

const INDEXES = [
  ['owner', (v) => v.owner],
  ['lower', (v) => v.owner.toLowerCase()],
  ['team', (v) => v?.team],
  ['open', (v) => v.open],
  ['n', (v) => v.n],
  ['rank', (v) => v?.rank],
  ['by', (v) => v.acl.by],
  ['ownerRank', (v) => [v.owner, v.rank]],
  ['readers', (v) => v.readers, { multi: true }],
];

const FIELDS = {
  owner: ['ada', 'ada', 'bob', 'cy', 'ADA', 'adam', null, 7, ['ada']],
  team: ['a', 'b', 'c', '', null, 0],
  open: [true, false, 1, null],
  n: [0, 1, 2, 3, -0, '1', 1n, null, Number.NaN, new Date(1), [1]],
  readers: [['ada'], ['bob', 'ada'], ['a', 'cy'], [], 'ada bob', null, { ada: true }, [['ada']]],
  acl: [{ ada: true }, { bob: true, by: 'a' }, { by: null }, null, 'ada'],
};
const CLAIMS = {
  team: ['a', 'b', '', null, 0],
  teams: [['a'], ['b', 'c'], [], [null], 'ab'],
  level: [0, 1, 2, '1'],
};

/** Each has a query, and what that makes of the visible entries. */
const QUERIES = [
  [(m) => m.query().entries(), (all) => all],
  [(m) => m.size(), (all) => all.length],
  [(m) => m.applyTo((t) => [...t.entries({ limit: 3 })]), (all) => all.slice(0, 3)],
  [
    (m) => m.query({ prefix: 'ada/', reverse: true }).limit(2).entries(),
    (all) =>
      all
        .filter(([key]) => key.startsWith('ada/'))
        .toReversed()
        .slice(0, 2),
  ],
  [
    (m) =>
      m
        .query()
        .filter((v) => v?.team === 'a')
        .entries(),
    (all) => all.filter(([, v]) => v?.team === 'a'),
  ],
  [
    (m) =>
      m
        .query()
        .filter((v) => v.acl.by === 'a')
        .entries(),
    (all) => all.filter(([, v]) => v.acl.by === 'a'),
  ],
  [
    (m) =>
      m
        .query()
        .filter((v) => v?.rank >= 0)
        .sort((a, b) => b.rank - a.rank)
        .limit(3)
        .entries(),
    (all) => byRank(all, -1).slice(0, 3),
  ],
  [
    (m) => m.query({ index: 'rank', gte: 0 }).limit(4).entries(),
    (all) => byRank(all, 1).slice(0, 4),
    'indexed',
  ],
];

function byRank(all, direction) {
  return all.filter(([, v]) => v?.rank >= 0).sort(([, a], [, b]) => direction * (a.rank - b.rank));
}

function inKeyOrder(entries) {
  return [...entries].sort(([a], [b]) => (a < b ? -1 : 1));
}

function visibleOf(entries, rule, user) {
  return inKeyOrder(entries).filter(([key, value]) => {
    try {
      // A claim that the token lacks equals nothing, as NaN does.
      const claims = { team: Number.NaN, level: Number.NaN, ...structuredClone(user) };
      return rule(structuredClone(value), key, claims) === true;
    } catch {
      return false;
    }
  });
}

async function outcomeOf(work) {
  try {
    return await work();
  } catch (error) {
    return error instanceof TypeError ? 'VISITOR_THREW' : error.code;
  }
}

const cases = Array.from({ length: SEEDS }, (_, n) => [
  [true, true, FIRST_SEED + n],
  [true, false, FIRST_SEED + n],
  [false, true, FIRST_SEED + n],
]).flat();

test.each(cases)(
  'a user sees what the rule passes (interpreter: %s, indexes: %s, seed %i)',
  async (interpreter, isIndexed, seed) => {
    const random = seeded(seed * 4 + 2 * interpreter + isIndexed);
    const pick = (items) => items[random(items.length)];
    const someOf = (choices) =>
      Object.fromEntries(
        Object.entries(choices).flatMap(([name, all]) => (random(5) ? [[name, pick(all)]] : [])),
      );
    const newEntry = () => [
      `${pick(['ada', 'adam', 'all', 'bob', 'cy'])}/${random(12)}`,
      random(15) ? { ...someOf(FIELDS), rank: random(9) } : pick([null, 7, 'ada', ['ada']]),
    ];
    const rules = Object.fromEntries(RULES.map((read, at) => [`m${at}`, { read }]));
    const { server, admin, signIn } = await ruledScene(rules, { interpreter });
    const names = Object.keys(rules);
    const inEach = (work) => Promise.all(names.map((name) => work(admin.map(name))));
    for (const index of isIndexed ? INDEXES : []) await inEach((map) => map.createIndex(...index));

    const entries = new Map();
    const change = async () => {
      const [written, [deleted]] = [new Map(Array.from({ length: 40 }, newEntry)), newEntry()];
      for (const [key, value] of written) entries.set(key, value);
      entries.delete(deleted);
      await inEach((map) => Promise.all([map.setMany(written), map.delete(deleted)]));
    };
    const users = [];
    for (const sub of ['ada', 'bob']) {
      const claims = { sub, ...someOf(CLAIMS) };
      const db = await signIn(sub, claims);
      const views = names.map((name) => ({ name, map: db.map(name), rows: new Map(), count: 0 }));
      for (const view of views) {
        await view.map.query().subscribe(({ type, key, value }) => {
          if (type === 'leave') view.rows.delete(key);
          else view.rows.set(key, value);
        });
        await view.map
          .query()
          .count()
          .watch((count) => {
            view.count = count;
          });
      }
      users.push({ claims, db, views });
    }

    for (let round = 0; round < ROUNDS; round++) {
      const renewals = users.map(({ claims, db }) => {
        Object.assign(claims, someOf(CLAIMS));
        return db.renewToken();
      });
      await Promise.all([change(), ...renewals]);
      await change();
      for (const { claims, views } of users) {
        for (const view of views) {
          const { read } = rules[view.name];
          const visible = visibleOf(entries, read, claims);
          const about = `${read} for ${JSON.stringify(claims)}`;
          const checks = QUERIES.filter(([, , needsIndex]) => isIndexed || !needsIndex);
          await Promise.all(
            checks.map(async ([ask, model]) =>
              expect(await outcomeOf(() => ask(view.map)), `${ask} under ${about}`).toEqual(
                await outcomeOf(() => model(visible)),
              ),
            ),
          );
          await until(() => {
            expect([inKeyOrder(view.rows), view.count], about).toEqual([visible, visible.length]);
          });
        }
      }
    }
    if (isIndexed) expect(await metric(server.url, 'queries_total', 'index')).toBeGreaterThan(500);
  },
);
