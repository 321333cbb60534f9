import { closure } from '@sojourn/client';
import { describe, expect, test } from 'vitest';
import { errorOf, until } from '../support/scene.js';
import { ruledScene } from '../support/users.js';

const same = (a, b) => a === b;
const inOrg = (doc, { org }) => doc.org === org;
const orgOf = (user) => user.org;
const helpers = { inOrg, same };
const sealed = closure((doc, user) => doc.org === user.org);
class Policy {
  allows(doc, user) {
    return doc.org === user.org;
  }
}
const policy = new Policy();

/** Each shows an entry to the members of its organization, and to nobody else. */
const BY_ORG = {
  plain: (d, _k, u) => d.org === u.org,
  // biome-ignore lint/suspicious/noDoubleEquals: it is under test
  loose: (d, _k, u) => d.org == u.org,
  negated: (d, _k, u) => {
    if (u.org !== d.org) return false;
    return true;
  },
  destructured: ({ org }, _k, { org: mine }) => org === mine,
  nested: (d, _k, u) => d.org === u.app?.org,
  chosen: (d, _k, u) => d.org === (u.team || u.org),
  lowered: (d, _k, u) => d.org?.toLowerCase() === u.org?.toLowerCase(),
  amongFields: (d, _k, u) => [d.org, d.other].includes(u.org),
  amongClaims: (d, _k, u) => [u.org, u.team].includes(d.org),
  inSet: (d, _k, u) => new Set([u.org, u.team]).has(d.org),
  callback: (d, _k, u) => [u.org, u.team].some((each) => each === d.org),
  objectIs: (d, _k, u) => Object.is(d.org, u.org),
  asText: (d, _k, u) => `${d.org}` === String(u.org),
  byKey: (_d, key, u) => key.startsWith(`${u.org}/`),
  switched: (d, _k, u) => {
    switch (u.org) {
      case d.org:
        return true;
      default:
        return false;
    }
  },
  looped: (d, _k, u) => {
    for (const name of ['org', 'team']) if (d[name] === u[name]) return true;
    return false;
  },
  record: (d, _k, u) => {
    const who = { ...u, mine: u.org };
    return who.mine === d.org || who.team === d.team;
  },
  sandboxed: (d, key, u) => /\//.test(key) && d.org === u.org,
  comparer: closure(
    (d, _k, u) => same(d.org, u.org),
    () => ({ same }),
  ),
  helper: closure(
    (d, _k, u) => inOrg(d, u),
    () => ({ inOrg }),
  ),
  getter: closure(
    (d, _k, u) => d.org === orgOf(u),
    () => ({ orgOf }),
  ),
  helpers: closure(
    (d, _k, u) => helpers.inOrg(d, u) && helpers.same(d.none, d.nothing),
    () => ({ helpers }),
  ),
  closure: closure(
    (d, _k, u) => sealed(d, u),
    () => ({ sealed }),
  ),
  instance: closure(
    (d, _k, u) => policy.allows(d, u),
    () => ({ policy, Policy }),
  ),
};

/** Each shows everything to a user with no `org`, and nothing to one who has it. */
const WITHOUT_ORG = {
  undefined: (_d, _k, u) => u.org === undefined,
  nullish: (_d, _k, { org }) => org == null,
  not: (_d, _k, u) => !u.org,
  fallback: (d, _k, u) => (u.org ?? d.owner) === d.owner,
  type: (_d, _k, u) => typeof u.org === 'undefined',
  defaulted: (_d, _k, { org = 'none' }) => org === 'none',
  absent: (_d, _k, u) => !('org' in u),
  ownOrNone: (d, _k, u) => !u.org && [u.sub, undefined].some((name) => name === d.assignee),
  fields: (d, _k, u) => !u.org && d.none === d.nothing,
  comparer: closure(
    (d, _k, u) => same(u.org, undefined) && !same(d.none, u.team) && same(d.none, d.nothing),
    () => ({ same }),
  ),
};

const ENTRIES = [
  ['acme/1', { owner: 'bob', org: 'acme' }],
  ['null/1', { owner: 'bob', org: null }],
  ['undefined/1', { owner: 'bob' }],
];

async function seenUnder(reads, interpreter) {
  const rules = Object.fromEntries(Object.entries(reads).map(([name, read]) => [name, { read }]));
  const { admin, signIn } = await ruledScene(rules, { interpreter });
  const users = [await signIn('ada'), await signIn('eve', { org: 'acme', app: { org: 'acme' } })];
  const seen = {};
  for (const name of Object.keys(reads)) {
    await admin.map(name).setMany(ENTRIES);
    await admin.map(name).createIndex('byOrg', (d) => d.org);
    const entries = await Promise.all(users.map((db) => db.map(name).query().entries()));
    seen[name] = entries.map((each) => each.map(([key]) => key));
  }
  return seen;
}

const forAll = (reads, keys) => Object.fromEntries(Object.keys(reads).map((name) => [name, keys]));

describe.each([true, false])('with the interpreter: %s', (interpreter) => {
  test('a claim that the token lacks equals no missing field', async () => {
    expect(await seenUnder(BY_ORG, interpreter)).toEqual(forAll(BY_ORG, [[], ['acme/1']]));
  });

  test('a rule can still ask whether a claim is missing', async () => {
    const all = ENTRIES.map(([key]) => key);
    expect(await seenUnder(WITHOUT_ORG, interpreter)).toEqual(forAll(WITHOUT_ORG, [all, []]));
  });

  test('a write rule compares claims so too, and two missing fields stay equal', async () => {
    const write = ({ before, after }, u) =>
      (after.owner === u.sub || after.org === u.org) && before?.locked === after.locked;
    const { signIn } = await ruledScene({ docs: { write } }, { interpreter });
    const docs = (await signIn('ada')).map('docs');
    await docs.set('a', { owner: 'ada' });
    expect((await errorOf(docs.set('b', { owner: 'bob' }))).code).toBe('FORBIDDEN');
  });
});

test('such a rule is still planned and looked up', async () => {
  const read = (d, _k, u) => d.owner === u.sub || d.org === u.org_id;
  const { admin, signIn } = await ruledScene({ docs: { read } });
  const all = admin.map('docs');
  await all.createIndex('byOwner', (d) => d.owner);
  const docs = (await signIn('ada')).map('docs');
  const keys = [];
  await docs.query().subscribe(({ key }) => keys.push(key));
  await all.set('theirs', { owner: 'bob' });
  await all.set('mine', { owner: 'ada' });
  await until(() => expect(keys).toEqual(['mine']));
  expect(await docs.query().explain()).toMatchObject({ index: 'byOwner' });
});
