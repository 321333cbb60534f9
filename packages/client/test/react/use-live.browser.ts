import { once } from 'node:events';
import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { decodeFrame, Up } from '@sojourn/serializer/protocol';
import { build } from 'esbuild';
import { createElement } from 'react';
import { renderToString } from 'react-dom/server';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { startProxy } from '../../../server/test/support/proxy.js';
import { metric } from '../../../server/test/support/servers.js';
import { ruledScene, tokenFor } from '../../../server/test/support/users.js';
import { launchBrowser } from '../support/browser.js';
import { ownServer } from '../support/server.js';
import { eventually } from '../support/until.js';
// By this name, so that `Todos` and `Show` in a step stay those of the page.
import * as onServer from './components.js';

let browser;
let script;

beforeAll(async () => {
  const entryPoints = [fileURLToPath(new URL('./page.tsx', import.meta.url))];
  const { outputFiles } = await build({
    entryPoints,
    bundle: true,
    write: false,
    jsx: 'automatic',
  });
  script = outputFiles[0].text;
  browser = await launchBrowser();
});
afterAll(() => browser?.close());

/** A page with `db` connected through a proxy, and a client of the test's own. */
async function scene({ html = (_db) => '', options = {}, bytesPerMs = Infinity } = {}) {
  const { url, db } = await ownServer({
    store: 'memory',
    allowedOrigins: ['*'],
    allowAnonymous: true,
  });
  const todos = db.map('todos');
  await todos.setMany([
    ['a', { list: 'home', text: 'sweep' }],
    ['c', { list: 'home', text: 'cook' }],
    ['w', { list: 'work', text: 'write' }],
  ]);
  const proxy = await startProxy(() => url, bytesPerMs);
  onTestFinished(proxy.close);
  const site = createServer((_, response) => {
    response.setHeader('content-type', 'text/html');
    response.end(`<!doctype html><meta charset="utf-8"><main>${html(db)}</main>`);
  });
  await once(site.listen(0, '127.0.0.1'), 'listening');

  const page = await browser.newPage();
  const [complaints, sent] = [[], []];
  page.on('pageerror', (error) => complaints.push(error));
  page.on('console', (line) => {
    if (line.type() === 'error' && !/^WebSocket/.test(line.text())) complaints.push(line.text());
  });
  page.on('websocket', (socket) =>
    socket.on('framesent', ({ payload }) => sent.push(...decodeFrame(payload))),
  );
  onTestFinished(async () => {
    await page.close();
    site.close();
    expect(complaints).toEqual([]);
  });
  await page.goto(`http://127.0.0.1:${site.address().port}`);
  await page.addScriptTag({ content: script });
  await page.evaluate(
    async ([url, options]) => {
      globalThis.url = url;
      globalThis.db = await connect(url, { reconnect: { maxDelayMs: 50 }, ...options });
    },
    [proxy.url, options],
  );
  return {
    ...{ page, todos, proxy, url },
    shows: (...texts) =>
      eventually(async () => expect(await page.locator('li, p').allTextContents()).toEqual(texts)),
    /** How many watches were ever asked for, and how many the server has now. */
    watches: (asked, open) =>
      eventually(async () => {
        expect(sent.filter(([tag]) => tag === Up.Watch)).toHaveLength(asked);
        expect(await metric(url, 'subscriptions')).toBe(open);
      }),
  };
}

test('equal queries are one watch, across renders, components and StrictMode', async () => {
  const { page, todos, shows, watches } = await scene();
  await page.evaluate(() => render(h(Todos, { db, list: 'home' })));
  await shows('sweep', 'cook');
  await page.evaluate(() => {
    renders.lists.length = 0;
    render(h('div', null, h(Todos, { db, list: 'home' }), h(Todos, { db, list: 'home' })));
  });
  await todos.delete('a');
  await shows('cook', 'cook');
  expect(await page.evaluate(() => renders.lists)).not.toContain('home: loading');
  await watches(1, 1);

  await page.evaluate(() => render());
  await watches(1, 0);
  await page.evaluate(() => render(h(Todos, { db, list: 'home' })));
  await shows('cook');
  await watches(2, 1);
});

test('captures tell queries apart, and so does all the rest of them', async () => {
  const { page, shows, watches } = await scene();
  await page.evaluate(async () => {
    const other = await connect(url);
    const count = (client, name, want, range) => () =>
      client
        .map(name)
        .with(() => ({ want }))
        .query(range)
        .filter((todo) => want.lists.has(todo.list))
        .count();
    const wanted = { lists: new Set(['home', 'gym']), n: 1 };
    const queries = [
      count(db, 'todos', wanted),
      count(db, 'todos', { lists: new Set(['home', 'gym']), n: 1 }),
      count(db, 'todos', { n: 1, lists: new Set(['work']) }),
      count(db, 'todos', wanted, { gte: 'b' }),
      count(db, 'others', wanted),
      count(other, 'todos', wanted),
    ];
    render(...queries.map((query) => h(Show, { query })));
  });
  await shows('2', '2', '1', '1', '0', '2');
  await watches(5, 5);
});

test('a changed query never shows the data of the one before, and undefined is none', async () => {
  const { page, shows, watches } = await scene();
  await page.evaluate(() => render(h(Todos, { list: 'home' })));
  await shows('none');
  await page.evaluate(() => render(h(Todos, { db, list: 'home' })));
  await shows('sweep', 'cook');
  await page.evaluate(() => render(h(Todos, { db, list: 'work' })));
  await shows('write');
  await watches(2, 1);
  await page.evaluate(() => render(h(Todos, { list: 'work' })));
  await watches(2, 0);
  expect(await page.evaluate(() => [...new Set(renders.lists)])).toEqual([
    ...['home: none', 'home: loading', 'home: a,c'],
    ...['work: loading', 'work: w', 'work: none'],
  ]);
});

test('items that did not change keep their identity, wherever they move', async () => {
  const { page, todos, shows } = await scene();
  await page.evaluate(() => {
    const all = () => db.map('todos').query();
    globalThis.seen = { groups: new Set(), paged: new Set() };
    render(
      h(Todos, { db, list: 'home' }),
      h(
        'div',
        { hidden: true },
        h(Show, {
          query: () => all().groupBy((todo) => todo.list),
          onRender: ({ data }) =>
            data && seen.groups.add(data.get('work')).add(data.get('home')[0]),
        }),
        h(Show, {
          query: () => all().page({ size: 9 }),
          onRender: ({ data }) => data && seen.paged.add(data.entries.at(-1)),
        }),
      ),
    );
  });
  await shows('sweep', 'cook', '{}', expect.stringContaining('write'));
  await page.evaluate(() => void renders.rows.splice(0));
  await todos.set('b', { list: 'home', text: 'shop' });
  await shows('sweep', 'shop', 'cook', '{}', expect.stringContaining('shop'));
  expect(
    await page.evaluate(() => [[...new Set(renders.rows)], seen.groups.size, seen.paged.size]),
  ).toEqual([['shop'], 2, 1]);
});

test('a view is one watch too, and its rows keep their identity', async () => {
  const { page, todos, shows, url } = await scene();
  await page.evaluate(() => {
    globalThis.rows = new Set();
    const query = () =>
      db.view([db.map('todos'), db.map('lists')], ([all, lists]) => ({
        rows: [...all.values()].map((todo) => ({ on: lists.get(todo.list) ?? todo.list })),
      }));
    const onRender = ({ data }) => data && rows.add(data.rows.at(-1));
    render(h(Show, { query, onRender }), h(Show, { query }));
  });
  const twice = (...names) => Array(2).fill(JSON.stringify({ rows: names.map((on) => ({ on })) }));
  await shows(...twice('home', 'home', 'work'));
  await todos.delete('a');
  await page.evaluate(() => db.map('lists').set('home', 'Home'));
  await shows(...twice('Home', 'work'));
  expect([await page.evaluate(() => rows.size), await metric(url, 'subscriptions')]).toEqual([
    1, 1,
  ]);
});

test('a server renders it as loading and watches nothing, and the page hydrates that', async () => {
  const { page, shows, watches } = await scene({
    html: (db) => renderToString(createElement(onServer.Todos, { db, list: 'home' })),
  });
  await shows('loading');
  await watches(0, 0);
  // The result is there before hydration begins, and must not be used for it.
  await page.evaluate(() => {
    const aside = document.body.appendChild(document.createElement('aside'));
    createRoot(aside).render(h(Todos, { db, list: 'home' }));
  });
  await shows('loading', 'sweep', 'cook');
  await page.evaluate(() => hydrate(h(Todos, { db, list: 'home' })));
  await shows('sweep', 'cook', 'sweep', 'cook');
  await watches(1, 1);
});

test('the data stays through an outage, and catches up after it', async () => {
  const { page, todos, proxy, shows } = await scene();
  await page.evaluate(() => render(h(Todos, { db, list: 'home' })));
  await shows('sweep', 'cook');
  await page.evaluate(() => void renders.lists.splice(0));
  proxy.drop('down');
  await todos.delete('a');
  proxy.cut();
  await shows('cook');
  expect(await page.evaluate(() => [...new Set(renders.lists)])).toEqual(['home: c']);
});

test('a result that takes many heartbeats to come down arrives', async () => {
  const options = { heartbeatMs: 300, reconnect: false };
  const { page, todos, shows } = await scene({ options, bytesPerMs: 1500 });
  await todos.set('a', 'x'.repeat(7 << 20));
  await page.evaluate(() => render(h(FirstLength, { db })));
  await shows(String(7 << 20));
});

test('a watch that could not start for a while shows why, and then starts', async () => {
  const { page, proxy, shows } = await scene({ options: { requestTimeoutMs: 1000 } });
  proxy.state.refusing = true;
  proxy.cut();
  await page.evaluate(() => render(h(Todos, { db, list: 'home' })));
  await shows('DISCONNECTED');
  proxy.state.refusing = false;
  await shows('sweep', 'cook');
});

test('so does one that got no answer in time', async () => {
  const { page, proxy, shows } = await scene({ options: { requestTimeoutMs: 1000 } });
  proxy.drop('down');
  await page.evaluate(() => render(h(Todos, { db, list: 'home' })));
  await shows('TIME_LIMIT');
  proxy.cut();
  await shows('sweep', 'cook');
});

test('an error takes the place of the data, until a component mounts again', async () => {
  const { page, todos, shows, watches } = await scene();
  await page.evaluate(() => {
    const todos = db.map('todos').query();
    globalThis.query = () => todos.sum((todo) => todo.text.length);
    render(h(Show, { query }));
  });
  await shows('14');
  await todos.set('x', {});
  await shows('VISITOR_THREW');
  await watches(1, 0);
  await todos.delete('x');
  await page.evaluate(() => render(h(Show, { query }), h(Show, { query })));
  await shows('14', '14');
});

test('a query with a mistake gives one error for all renders, and sends nothing', async () => {
  const { page, shows, watches } = await scene();
  const errors = await page.evaluate(() => {
    const todos = db.map('todos').query();
    const seen = new Set();
    const least = 1;
    const undeclared = () => todos.sum(() => least);
    const signalled = () => todos.count({ signal: new AbortController().signal });
    for (let round = 0; round < 3; round++) {
      const onRender = ({ error }) => round > 0 && seen.add(error);
      render(h(Show, { query: undeclared, onRender }), h(Show, { query: signalled }));
    }
    return seen.size;
  });
  await shows('UNDECLARED_CAPTURE', 'INVALID_ARGUMENT');
  expect(errors).toBe(1);
  await watches(0, 0);
});

test('a query with no terminal is thrown at the component', async () => {
  const { db } = await ownServer({ store: 'memory' });
  const unfinished = createElement(onServer.Show, { query: () => db.map('todos').query() });
  expect(() => renderToString(unfinished)).toThrow(/ends in a terminal/);
});

test('captures that differ only in the order of their keys are different queries', async () => {
  const { page, shows } = await scene();
  const sortBy = (order) =>
    page.evaluate((order) => {
      const query = () =>
        db
          .map('todos')
          .with(() => ({ order }))
          .query()
          .sort((a, b) =>
            Object.keys(order).reduce(
              (sign, name) => sign || a[name].localeCompare(b[name]) * order[name],
              0,
            ),
          )
          .map((todo) => todo.text.length)
          .first();
      render(h(Show, { query }));
    }, order);
  await sortBy({ list: -1, text: 1 });
  await shows('5');
  await sortBy({ text: 1, list: -1 });
  await shows('4');
});

test('a closed client shows no data, also to a component that mounts later', async () => {
  const { page, shows } = await scene();
  const mount = (count) =>
    page.evaluate((count) => {
      const query = () => db.map('todos').query().count();
      render(...Array.from({ length: count }, () => h(Show, { query })));
    }, count);
  await mount(1);
  await shows('3');
  await page.evaluate(() => db.close());
  await shows('DISCONNECTED');
  await mount(2);
  await shows('DISCONNECTED', 'DISCONNECTED');
});

test.each([false, true])(
  'nor does one whose token has run out (offline: %s)',
  async (isOffline) => {
    const { page, shows } = await scene();
    const { server, admin } = await ruledScene(
      { m: { read: () => true } },
      { allowedOrigins: ['*'] },
    );
    await admin.map('m').set('k', 1);
    const proxy = await startProxy(() => server.url);
    onTestFinished(proxy.close);
    let lifeSeconds = 3600;
    await page.exposeFunction('token', () => {
      if (lifeSeconds === 0) throw new Error('Signed out');
      return tokenFor('ada', { exp: Date.now() / 1000 + lifeSeconds });
    });
    const mount = (count) =>
      page.evaluate(
        async ([url, count]) => {
          globalThis.user ??= await connect(url, { token, reconnect: { maxDelayMs: 50 } });
          const query = () => user.map('m').query().count();
          render(...Array.from({ length: count }, () => h(Show, { query })));
        },
        [proxy.url, count],
      );
    await mount(1);
    await shows('1');
    lifeSeconds = 1;
    await page.evaluate(() => user.renewToken().catch(() => {}));
    lifeSeconds = 0;
    if (isOffline) proxy.cut();
    await shows('UNAUTHORIZED');
    await mount(2);
    await shows('UNAUTHORIZED', 'UNAUTHORIZED');
    lifeSeconds = 3600;
    await shows('1', '1');
  },
);
