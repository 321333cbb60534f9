import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { closure, connect, deserialize, registerLibrary, revive, serialize } from '@sojourn/client';
import { packVisitor } from '@sojourn/serializer/internal';
import { Down, Up } from '@sojourn/serializer/protocol';
import * as dateFns from 'date-fns';
import { addDays } from 'date-fns';
import dayjs from 'dayjs';
import Decimal from 'decimal.js';
import * as immer from 'immer';
import * as _ from 'lodash-es';
import { beforeAll, describe, expect, test } from 'vitest';
import * as zod from 'zod';
import { sharedServer } from '../../../client/test/support/server.js';
import { file, folder, run, serve } from '../cli/support.js';
import * as shop from '../fixtures/shop.js';
import { errorOf, owned, scene, scratchFolder, until } from '../support/scene.js';
import { durableStore, metric, startServer } from '../support/servers.js';
import { ruledScene, tokenFor } from '../support/users.js';
import { greetedWire } from '../support/wire.js';

const MODULES = { 'date-fns': dateFns, 'decimal.js': Decimal, 'lodash-es': _, zod, immer, dayjs };
const SHOP = join(import.meta.dirname, '../fixtures/shop.ts');
for (const [name, module] of Object.entries({ ...MODULES, shop })) registerLibrary(name, module);

const { z } = zod;
const { produce } = immer;
const { Product, SoldOut, TAX, gross, nested } = shop;
const limits = { callMs: 20_000 };

/** A library that both sides have as the function `tiny`. */
function tinyLibrary(source, text = `export const tiny = ${source};`) {
  const path = join(scratchFolder(), 'tiny.js');
  writeFileSync(path, text);
  return { tiny: path };
}
const tiny = (text) => text.toLowerCase();
const absent = () => 0;
registerLibrary('tiny', { tiny, absent });

describe('on a server with popular libraries', () => {
  const packages = Object.fromEntries(Object.keys(MODULES).map((name) => [name, name]));
  const site = sharedServer({ limits, libraries: { ...packages, shop: SHOP } });
  const [price, since] = [new Decimal('0.1'), dayjs(0)];
  const all = () => ({
    dateFns,
    addDays,
    Decimal,
    _,
    z,
    produce,
    shop,
    Product,
    TAX,
    price,
    since,
  });
  const ROW = { due: new Date(0), name: ' Tea ', stock: 2, sizes: [3, 1, 2] };
  let map;

  beforeAll(async () => {
    map = site.map().with(all);
    await map.set('k', ROW);
  });

  test.each([
    [
      'date-fns',
      (row) => [addDays(row.due, 7), dateFns.formatDistance(row.due, addDays(row.due, 40))],
    ],
    [
      'decimal.js',
      (row) =>
        [price.plus(0.2), new Decimal(row.stock).ln(), Decimal.max(1, 2).pow(0.5)].map(String),
    ],
    [
      'lodash-es',
      (row) => [
        _.groupBy(row.sizes, (n) => n % 2),
        _.cloneDeep(row),
        _.chain(row.sizes).sortBy().value(),
        _.get(row, 'sizes[1]'),
      ],
    ],
    ['immer', (row) => [produce(row, (draft) => void draft.sizes.push(4)), row.sizes]],
    ['dayjs', (row) => [since.add(1, 'day').toISOString(), addDays(row.due, 1) > since]],
    [
      'zod',
      (row) => {
        const Tree = z.object({
          id: z.uuid().optional(),
          kids: z.lazy(() => z.array(Tree)).optional(),
        });
        const Either = z.discriminatedUnion('kind', [
          z.object({ kind: z.literal('a') }),
          z.object({ kind: z.literal('b') }),
        ]);
        return [
          Tree.parse({ kids: [{}] }),
          Either.safeParse(row).error.issues,
          z.coerce.date().parse(0),
        ];
      },
    ],
    [
      "a shared module's schema",
      (row) => [
        Product.parse({ ...row, maker: { email: 'a@b.test' } }),
        Product.safeParse({ stock: -1 }).error.message,
        Product.partial().extend({ due: z.date() }).parse(row),
        Product instanceof z.ZodObject,
      ],
    ],
    [
      "a shared module's code",
      () => [shop.gross(5), shop.censored(), new shop.Basket().add(1), TAX],
    ],
    [
      'a memoized export',
      (row) => [
        ['tea', 'milk', '__proto__', 7, row].map((sku) => shop.labelOf(sku).text),
        new Set([shop.labelOf('milk'), shop.labelOf('milk')]).size,
        [shop.inMap(1), shop.square(3)],
      ],
    ],
    ['an export that is assigned later', () => [shop.loadSizes(), shop.sizes]],
  ])('%s gives the local result', async (_name, visitor) => {
    const local = visitor(structuredClone(ROW));
    for (let round = 0; round < 2; round++)
      expect(await map.applyToKey('k', visitor)).toEqual(local);
  });

  test('a schema guards an update', async () => {
    const products = site.map();
    await products.set('tea', { name: 'Tea', stock: 1 });
    const sell = () =>
      products
        .with(() => ({ Product }))
        .updateKey('tea', (p) => Product.parse({ ...p, stock: p.stock - 1 }));
    expect(await sell()).toEqual({ name: 'Tea', stock: 0, tags: [] });
    expect(await errorOf(sell())).toMatchObject({
      code: 'VISITOR_THREW',
      message: expect.stringContaining('too_small'),
    });
    expect((await products.get('tea')).stock).toBe(0);
  });

  test('an export can be the visitor, and an instance is returned as its text', async () => {
    const values = site.map().with(all);
    await values.set('net', 5);
    expect(await values.applyToKey('net', gross)).toBe('6.00');
    expect(await values.applyToKey('net', () => [price, 'a'])).toEqual([price.toJSON(), 'a']);
    expect((await errorOf(values.set('price', price))).code).toBe('UNSERIALIZABLE');
  });

  test("an error of a library's class is the cause as that class", async () => {
    const { cause } = await errorOf(
      map.applyToKey('k', () => {
        throw new shop.SoldOut('tea');
      }),
    );
    expect([cause.constructor, cause.sku]).toEqual([SoldOut, 'tea']);
  });

  test('queries, live queries, transactions and stored closures have them', async () => {
    const nets = site.map().with(() => ({ gross, _ }));
    await nets.setMany([
      ['a', 5],
      ['b', 10],
    ]);
    const dear = nets.query().filter((net) => gross(net).length > 4);
    expect(await dear.toArray()).toEqual([10]);
    const keys = [];
    await owned(dear.subscribe(({ key }) => keys.push(key)));
    await nets.update((all) => {
      all.set('c', 1);
      all.set('d', _.sum([...all.values()]));
    });
    await until(() => expect(keys).toContain('d'));
    expect(keys).not.toContain('c');

    const stored = site.map();
    await stored.set(
      'k',
      closure(
        (net) => gross(net),
        () => ({ gross }),
      ),
    );
    expect(await stored.applyToKey('k', (price) => price(5))).toBe('6.00');
    expect(revive(await stored.get('k'))(5)).toBe('6.00');
  });

  test('a library sees no frozen rows, however often a map is scanned', async () => {
    const rows = site.map().with(() => ({ _ }));
    await rows.set('k', {});
    for (let scan = 0; scan < 3; scan++) {
      const marked = rows
        .query()
        .map((row) => _.isError(_.attempt(() => Object.assign(row, { a: 1 }))));
      expect(await marked.toArray()).toEqual([false]);
    }
  });

  test.each([
    () => Object.assign(dateFns, { addDays: null }),
    () => Object.assign(addDays, { note: 1 }),
    () => Object.assign(addDays.prototype, { note: 1 }),
    () => Object.assign(Decimal.prototype, { plus: null }),
    () => TAX.exempt.push('tea') > 0,
    () => Object.assign(Product.shape, { name: null }),
    () => Object.assign(z.core.globalConfig, { note: 1 }),
    () => _.attempt.constructor('return this'),
  ])('no call can change or leave them: %s', async (visitor) => {
    expect((await errorOf(map.applyToKey('k', visitor))).cause).toBeInstanceOf(TypeError);
  });

  test("a class's setting lasts for one call", async () => {
    const rough = () => Decimal.set({ precision: 2 }) && String(new Decimal(1).div(3));
    const results = [rough, () => String(new Decimal(1).div(3))].map((each) =>
      map.applyToKey('k', each),
    );
    expect(await Promise.all(results)).toEqual(['0.33', '0.33333333333333333333']);
  });

  test("a memoized function's cache lasts for one call", async () => {
    const spoil = () => {
      shop.labelOf('rye').text = 'spoilt';
      shop.labelOf.cache.delete('tea');
      shop.square.cache[2] = 5;
    };
    const read = () => [shop.labelOf('rye').text, shop.labelOf('tea').text, shop.square(2)];
    await map.applyToKey('k', spoil);
    expect(await map.applyToKey('k', read)).toEqual(['No. rye', 'Tea', 4]);
  });

  test("an instance with a field under its library's own symbol has only its other fields", async () => {
    const money = new shop.Money();
    const withMoney = map.with(() => ({ money }));
    expect(await withMoney.applyToKey('k', () => money.currency)).toBe('EUR');
    expect(await errorOf(withMoney.applyToKey('k', () => money.isFree()))).toMatchObject({
      code: 'UNSERIALIZABLE',
      message: expect.stringContaining('isFree'),
    });
  });

  test('a plain object loses such a field, with no error', async () => {
    const plain = { ...new shop.Money() };
    const isFree = () => shop.Money.prototype.isFree.call(plain);
    const sent = await map.with(() => ({ plain })).applyToKey('k', isFree);
    expect([sent, isFree()]).toEqual([true, false]);
  });

  test('what the sandbox lacks is refused, though the library catches that', async () => {
    const failure = await errorOf(
      map.applyToKey('k', () => z.url().safeParse('https://a.test').success),
    );
    expect([failure.code, failure.message]).toEqual([
      'UNSUPPORTED_FUNCTION',
      expect.stringContaining('needs URL'),
    ]);
  });

  test('so is constructing it, but not testing for an instance', async () => {
    const failure = await errorOf(map.applyToKey('k', () => shop.isLink('https://a.test')));
    expect(failure.message).toContain('needs URL');
    expect(await map.applyToKey('k', () => shop.isLink(1))).toBe(false);
  });

  test.each(Object.keys(shop.NEEDING))("so is Node's global %s", async (name) => {
    expect(shop.needing(name)).not.toBeNull();
    const call = map.with({ name }).applyToKey('k', () => shop.needing(name));
    expect(await errorOf(call)).toMatchObject({
      code: 'UNSUPPORTED_FUNCTION',
      message: expect.stringContaining(`needs ${name},`),
    });
  });

  test("a library's Function compiles nothing", async () => {
    expect(await errorOf(map.applyToKey('k', () => shop.compiled()))).toMatchObject({
      code: 'VISITOR_THREW',
      message: expect.stringContaining('not a valid constructor'),
    });
  });

  test.each([
    ['debounce', () => _.debounce(() => {})(), 'UNSUPPORTED_FUNCTION', 'needs setTimeout'],
    ['template', () => _.template('a')(), 'VISITOR_THREW', 'not a valid constructor'],
  ])("lodash's %s fails with its cause", async (_name, visitor, code, cause) => {
    expect(await errorOf(map.applyToKey('k', visitor))).toMatchObject({
      code,
      message: expect.stringContaining(cause),
    });
  });

  test('a library that tests for a global takes its way for runtimes without it', async () => {
    expect(shop.runtimeOf()).toEqual(['node', 'node']);
    expect(await map.applyToKey('k', () => shop.runtimeOf())).toEqual(['other', 'other']);
  });
});

test("a trigger's zod error reaches a signed-in user with its issues, and an accident inside zod does not", async () => {
  const { admin, signIn } = await ruledScene(
    { m: { write: () => true } },
    { limits, libraries: { zod: 'zod' } },
  );
  await admin
    .map('m')
    .with({ z })
    .setTrigger('schema', {}, ({ after }) => {
      z.object({ n: z.number().refine((n) => n > 0 || after.no.such) }).parse(after);
    });
  const map = (await signIn('ada')).map('m');
  await map.set('k', { n: 1 });
  const refused = await errorOf(map.set('k', { n: 'one' }));
  expect(refused.cause.issues).toMatchObject([{ path: ['n'], code: 'invalid_type' }]);
  const accident = await errorOf(map.set('k', { n: 0 }));
  expect([accident.message.includes('such'), accident.cause]).toEqual([false, undefined]);
});

test('a trigger that gives a promise fails the call, since its check would come too late', async () => {
  const { map } = await scene({ limits, libraries: { zod: 'zod' } });
  await map
    .with({ z })
    .setTrigger('schema', {}, ({ after }) => z.parseAsync.call(z, z.number(), after));
  expect((await errorOf(map.set('k', 'text'))).message).toContain('returned a promise');
  expect(await map.has('k')).toBe(false);
});

test('a library draws a new id at each call', async () => {
  const { map } = await scene({ limits, libraries: { shop: SHOP } });
  const { newId } = shop;
  const draw = () => map.with({ newId }).applyTo(() => [newId(), newId()]);
  const ids = [...(await draw()), ...(await draw())];
  expect(new Set(ids.filter((id) => id.length === 36)).size).toBe(4);
});

test('zod works where no library has made a schema while it loaded', async () => {
  const { map } = await scene({ limits, libraries: { zod: 'zod' } });
  await map.set('k', { sizes: ['big'] });
  const check = (row) => z.object({ sizes: z.array(z.number()) }).safeParse(row).error.issues;
  expect(await map.with({ z }).applyToKey('k', check)).toEqual(check({ sizes: ['big'] }));
});

test('an export travels as its name, which is what makes closures equal', () => {
  const made = closure(
    (date) => addDays(date, 1),
    () => ({ addDays }),
  );
  expect(String(made)).toContain('{ addDays: library("date-fns").addDays }');
  expect(deserialize(serialize(made)).equals(made)).toBe(true);
  const holding = (f) => closure(() => f, { f });
  expect(holding(addDays).equals(holding(dateFns.subDays))).toBe(false);
  expect(() => registerLibrary('date-fns')).toThrow(/a name and a module/);
});

test('a server with another version of an export gives another result, with no error', async () => {
  const { map } = await scene({ libraries: tinyLibrary('(text) => text.toUpperCase()') });
  await map.set('k', 'aB');
  expect([await map.applyToKey('k', tiny), tiny('aB')]).toEqual(['AB', 'ab']);
});

test('a library or an export that the server lacks is refused at once, with the flag', async () => {
  const { map } = await scene({ libraries: tinyLibrary(tiny) });
  const calls = [
    [
      map.with({ addDays }).applyToKey('k', () => addDays),
      /no library "date-fns".*--library date-fns/,
    ],
    [
      map
        .with({ absent })
        .query()
        .filter(() => absent())
        .subscribe(() => {}),
      /no export "absent".*--library/,
    ],
    [map.createIndex('i', absent), /no export "absent"/],
  ].map(async ([call, message]) =>
    expect(await errorOf(call)).toMatchObject({
      code: 'UNSUPPORTED_FUNCTION',
      message: expect.stringMatching(message),
    }),
  );
  await Promise.all(calls);
  await map.set(
    'k',
    closure(() => absent(), { absent }),
  );
  expect((await errorOf(map.applyToKey('k', (stored) => stored()))).message).toMatch(/--library/);
});

test.each([
  ["import 'node:fs';", /tiny\.js:1 needs Node's module "node:fs"/],
  ['process.stdout.write("");', /"tiny" threw while loading.*(process|stdout)/s],
  ['setTimeout(() => {});', /"tiny" threw while loading.*setTimeout/s],
  ['export const alias = Buffer;', /threw while loading.*needs Buffer/s],
  ['export const = 1;', /tiny\.js:1: Expected identifier/],
  ['Array.prototype.last = 1;', /"tiny" threw while loading.*frozen/s],
])('a server does not start with the library %s', async (text, message) => {
  const failure = await errorOf(startServer({ libraries: tinyLibrary('', text) }));
  expect(failure).toMatchObject({
    code: 'INVALID_ARGUMENT',
    message: expect.stringMatching(message),
  });
});

test('a library reads NODE_ENV, and its own variables that are named like globals', async () => {
  const source = '(Buffer) => [process.env.NODE_ENV, typeof Buffer, Buffer].join()';
  const { map } = await scene({ libraries: tinyLibrary(source) });
  await map.set('k', 'a');
  expect(await map.applyToKey('k', tiny)).toBe('production,string,a');
});

test('loading is not charged to a call, in the first process or in a later one', async () => {
  const slow = `let n = 0; while (n < 1e9) n++; export const tiny = () => n;`;
  const { server, map } = await scene({
    libraries: tinyLibrary('', slow),
    limits: { callMs: 200 },
  });
  await map.set('k', 1);
  const read = () => map.with({ tiny }).applyToKey('k', () => tiny());
  expect(await read()).toBe(1e9);
  const starts = await metric(server.url, 'sandbox_starts_total');
  const endless = map.with({ tiny }).applyToKey('k', () => {
    for (;;) tiny();
  });
  expect((await errorOf(endless)).code).toBe('TIME_LIMIT');
  expect(await read()).toBe(1e9);
  expect(await metric(server.url, 'sandbox_starts_total')).toBeGreaterThan(starts);
});

test('a call that is stopped inside a library does not spoil it for the next', async () => {
  const { map } = await scene({ libraries: { shop: SHOP }, limits: { callMs: 500 } });
  await map.set('k', 1);
  const endless = () =>
    nested(() => {
      for (;;);
    });
  expect((await errorOf(map.with({ nested }).applyToKey('k', endless))).code).toBe('TIME_LIMIT');
  expect(await map.with({ nested }).applyToKey('k', () => nested(() => {}))).toBe(1);
});

describe('an index', () => {
  const named = (map) => map.query({ index: 'byName' }).toArray();

  async function withServer(store, libraries, work) {
    const server = await startServer({ ...store.options, libraries });
    const db = await connect(server.url);
    await work(db.map('m').with({ tiny })).finally(() => db.close().then(server.close));
  }

  test('is rebuilt before the server listens, if its library has changed', async () => {
    const store = durableStore();
    await owned({ close: store.remove });
    await withServer(store, tinyLibrary(tiny), async (map) => {
      await map.setMany([
        ['1', 'az'],
        ['2', 'By'],
      ]);
      await map.createIndex('byName', (name) => tiny(name), { unique: true });
      await map.createIndex('byName', (other) => tiny(other), { unique: true });
      expect(await named(map)).toEqual(['az', 'By']);
      expect((await errorOf(map.set('3', 'AZ'))).code).toBe('CONSTRAINT_VIOLATED');
    });
    await withServer(store, {}, async (map) => {
      expect((await errorOf(map.set('3', 'c'))).message).toMatch(/index "byName".*--library tiny/);
    });
    await withServer(store, tinyLibrary('(text) => text[1]'), async (map) => {
      expect(await map.indexes()).toMatchObject([{ name: 'byName', ready: true }]);
      expect(await named(map)).toEqual(['By', 'az']);
      expect((await errorOf(map.set('3', 'cz'))).code).toBe('CONSTRAINT_VIOLATED');
      await map.createIndex('byName', (name) => tiny(name), { unique: true });
      await map.delete('1');
      expect(await named(map)).toEqual(['By']);
      await map.set('3', 'Bx');
    });
    await withServer(store, tinyLibrary('(text) => text[0]'), async (map) => {
      expect([await map.indexes(), await map.size()]).toEqual([[], 2]);
      const again = map.createIndex('byName', (name) => tiny(name), { unique: true });
      expect((await errorOf(again)).message).toMatch(/"2".*"3"/);
    });
  });

  test('cannot have a function whose captures lack their methods', async () => {
    const { map } = await scene();
    const link = new URL('https://a.test/');
    const failure = await errorOf(map.with({ link }).createIndex('i', (row) => row + link.host));
    expect(failure.code).toBe('UNSERIALIZABLE');
  });
});

describe('with signed-in users', () => {
  const write = closure(
    ({ after }) => Product.safeParse(after).success,
    () => ({ Product }),
  );
  const rules = { products: { read: () => true, write } };

  test('a rule may capture a library, and a user may not', async () => {
    const { server, signIn } = await ruledScene(rules, { libraries: { shop: SHOP }, limits });
    const products = (await signIn('ada')).map('products');
    await products.set('tea', { name: 'Tea', stock: 1 });
    expect((await errorOf(products.set('tea', { name: 'Tea', stock: -1 }))).code).toBe('FORBIDDEN');
    const visitor = closure(
      (product) => gross(product.stock),
      () => ({ gross }),
    );
    expect(await errorOf(products.applyToKey('tea', visitor))).toMatchObject({
      code: 'FORBIDDEN',
      message: expect.stringContaining('a library'),
    });

    // Nor by leaving the library out of the manifest.
    const { codes, captures } = packVisitor(visitor);
    const unlisted = Uint8Array.of(2, 0xc2, 0x90, ...captures.subarray(captures.indexOf(0x91)));
    const wire = await greetedWire(server.url, undefined, 1, await tokenFor('eve'));
    const [{ id, source, names }] = codes;
    const [tag, , error] = await wire.ask(
      [Up.Define, 0, id, source, names],
      [Up.ApplyToKey, 1, 'products', 'tea', [unlisted, 0]],
    );
    expect([tag, error[0]]).toEqual([Down.Failure, 'FORBIDDEN']);
  });

  test("a server does not start without a rule's library", async () => {
    expect((await errorOf(ruledScene(rules))).message).toMatch(
      /rules\["products"\]\.write.*--library shop/,
    );
  });
});

test('the allowlist has the function that calls a library, and not the library', async () => {
  const path = join(scratchFolder(), 'code.jsonl');
  for (const policy of [{ recordCode: path }, { allowCode: path }]) {
    const { map } = await scene({ libraries: tinyLibrary(tiny), ...policy });
    await map.set('k', 'A');
    expect(await map.with({ tiny }).applyToKey('k', (text) => tiny(text))).toBe('a');
    if (policy.allowCode) expect((await errorOf(map.applyToKey('k', tiny))).code).toBe('FORBIDDEN');
  }
});

test("the command finds libraries from its folder, or from the config file's", async () => {
  mkdirSync(join(folder, 'etc/node_modules/tiny'), { recursive: true });
  file('etc/node_modules/tiny/index.js', `exports.tiny = ${tiny};`);
  file('etc/sojourn.json', '{ "store": "memory", "libraries": { "tiny": "tiny" } }');
  file('own.ts', 'export const gross = (net: number): number => net;');
  const { url } = await serve(['--config', 'etc/sojourn.json', '--library', 'shop=./own.ts']);
  const map = (await owned(connect(url))).map('m').with({ tiny, gross });
  await map.set('k', 'A');
  expect(await map.applyToKey('k', (text) => gross(tiny(text)))).toBe('a');

  const { code, stderr } = await run([
    'serve',
    '--port',
    '0',
    '--store',
    'memory',
    '--library',
    'tiny',
  ]);
  expect([code > 0, stderr]).toEqual([
    true,
    expect.stringMatching(/"tiny" was not found.*Install/),
  ]);
});

test('a library that holds text which ses refuses gives its local result', async () => {
  const source = `(text) => [
    String.raw\`a-->b<!--\${text}import(eval(\`,
    \`-->\${text}\`,
    [...'!-,#\\\\x'].map((character) => /^[<!--]+$/.test(character)),
    /-->|import(s)/giu.source,
    ((n) => n-- > 0)(1),
    '<!-- import( eval( -->',
  ]`;
  const { map } = await scene({ libraries: tinyLibrary(source) });
  await map.set('k', 'é');
  const local = new Function(`return ${source}`)()('é');
  expect(await map.with({ tiny }).applyToKey('k', (text) => tiny(text))).toEqual(local);
});
