import { encodeValue } from '@sojourn/serializer/internal';
import { CREDIT_WINDOW, Down, Up } from '@sojourn/serializer/protocol';
import { describe, expect, test } from 'vitest';
import { scripted } from './support/scripted-server.js';
import { failure, until } from './support/until.js';

const bytes = (value) => encodeValue(value, 'value');
const enter = (id, cursor, cost = 1) => [Down.Changes, id, cost, [[cursor, 'k', bytes(1), null]]];
const fail = (id, code) => [Down.Failure, id, [code, 'No.', null]];

/** Resolves to the id, `initial` and `after` of the next Subscribe. */
async function nextSubscribe(peer) {
  const [, id, , , , initial, after] = await peer.take(Up.Subscribe);
  return { id, initial, after };
}

async function subscribed(listener, options) {
  const setup = await scripted();
  const opening = setup.map.subscribe(listener, options);
  const { id } = await nextSubscribe(setup.peer);
  setup.peer.send([Down.Ready, id, 'ready']);
  return { ...setup, id, subscription: await opening };
}

describe('a subscription', () => {
  test('gives credit, moves its cursor and resumes only as its listener finishes', async () => {
    const seen = [];
    let release = () => {};
    const gate = new Promise((resolve) => {
      release = resolve;
    });
    const { server, peer, id, subscription } = await subscribed(({ cursor }) => {
      seen.push(cursor);
      return gate;
    });
    peer.send(enter(id, 'a', CREDIT_WINDOW / 2), enter(id, 'b'), [Down.Progress, id, 'c']);
    await peer.sync();
    expect([seen, subscription.cursor, peer.all(Up.Credit)]).toEqual([['a'], 'ready', []]);

    peer.cut();
    const next = await server.peer(1);
    await next.sync();
    expect(next.all(Up.Subscribe)).toEqual([]);
    release();
    const again = await nextSubscribe(next);
    expect([seen, subscription.cursor, again.after]).toEqual([['a', 'b'], 'c', 'c']);
    next.send(enter(again.id, 'd', CREDIT_WINDOW));
    expect(await next.take(Up.Credit)).toEqual([Up.Credit, again.id, CREDIT_WINDOW]);
  });

  test('waits out a failing store', async () => {
    const { peer, id } = await subscribed(() => {});
    peer.send(enter(id, 'a'), fail(id, 'STORE_UNAVAILABLE'));
    peer.send(fail((await nextSubscribe(peer)).id, 'STORE_UNAVAILABLE'));
    expect((await nextSubscribe(peer)).after).toBe('a');
  });

  test('that cannot begin on a failing store says so in time', async () => {
    const { peer, map } = await scripted({ requestTimeoutMs: 1000 });
    peer.socket.on('message', () => {
      peer.send(...peer.all(Up.Subscribe).map(([, id]) => fail(id, 'STORE_UNAVAILABLE')));
    });
    expect((await failure(map.subscribe(() => {}))).code).toBe('STORE_UNAVAILABLE');
    expect(peer.all(Up.Subscribe).length).toBeGreaterThan(1);
  });

  test('starts afresh after a reset, with a snapshot even if it began with none', async () => {
    const seen = [];
    const onReset = () => seen.push('reset');
    const { peer, id } = await subscribed(({ cursor }) => seen.push(cursor), {
      initial: false,
      onReset,
    });
    peer.send(enter(id, 'a'), fail(id, 'CURSOR_EXPIRED'));
    const again = await nextSubscribe(peer);
    expect(again).toMatchObject({ initial: true, after: null });
    peer.send(enter(again.id, 'b'), fail(again.id, 'STORE_UNAVAILABLE'));
    expect((await nextSubscribe(peer)).after).toBe('b');
    expect(seen).toEqual(['a', 'reset', 'b']);
  });

  test('calls its listener no more once it is closed', async () => {
    const seen = [];
    const { peer, id, subscription } = await subscribed(({ cursor }) => {
      seen.push(cursor);
      subscription.close();
    });
    peer.send([Down.Changes, id, 1, ['a', 'b'].map((cursor) => [cursor, 'k', bytes(1), null])]);
    expect(await peer.take(Up.Cancel)).toEqual([Up.Cancel, id]);
    expect([seen, subscription.cursor]).toEqual([['a'], 'a']);
  });

  test.each([
    ['throws', () => JSON.parse('{')],
    ['rejects', async () => JSON.parse('{')],
  ])('ends before the change on which its listener %s', async (_, listener) => {
    const errors = [];
    const onError = (error) => errors.push(error);
    const { peer, id, subscription } = await subscribed(listener, { onError });
    peer.send(enter(id, 'a'));
    await peer.take(Up.Cancel);
    expect(errors).toMatchObject([{ code: 'LISTENER_THREW', cause: { name: 'SyntaxError' } }]);
    expect(subscription.cursor).toBe('ready');
  });
});

test('a watch does not repeat its last result on a new connection', async () => {
  const { server, peer, map } = await scripted();
  const seen = [];
  const opening = map
    .query()
    .count()
    .watch((count) => seen.push(count));
  peer.send([Down.Items, (await peer.take(Up.Watch))[1], 1, [bytes(5)]]);
  await opening;
  peer.cut();
  const next = await server.peer(1);
  next.send([Down.Items, (await next.take(Up.Watch))[1], 1, [bytes(5), bytes(6), bytes(5)]]);
  await until(() => seen.length >= 3);
  expect(seen).toEqual([5, 6, 5]);
});

describe('a stream', () => {
  test('starts over only if nothing had arrived', async () => {
    const { server, peer, map } = await scripted();
    const elements = map.query()[Symbol.asyncIterator]();
    const first = elements.next();
    await peer.take(Up.Stream);
    peer.cut();
    const next = await server.peer(1);
    next.send([Down.Items, (await next.take(Up.Stream))[1], 1, [bytes('a'), bytes('b')]]);
    expect((await first).value).toBe('a');
    next.cut();
    expect((await elements.next()).value).toBe('b');
    expect((await failure(elements.next())).code).toBe('DISCONNECTED');
  });

  test('gives credit as it is read, and is cancelled by leaving the loop', async () => {
    const { peer, map } = await scripted();
    const elements = map.query()[Symbol.asyncIterator]();
    const first = elements.next();
    const [, id] = await peer.take(Up.Stream);
    peer.send(...['a', 'b'].map((item) => [Down.Items, id, CREDIT_WINDOW / 2, [bytes(item)]]));
    await first;
    await peer.sync();
    expect(peer.all(Up.Credit)).toEqual([]);
    await elements.next();
    await elements.return();
    await peer.take(Up.Cancel);
    expect(peer.all(Up.Credit)).toEqual([[Up.Credit, id, CREDIT_WINDOW / 2]]);
  });

  test('fails, and is not cut short in silence, when its client closes', async () => {
    const { peer, map, db } = await scripted();
    const reading = failure(map.query()[Symbol.asyncIterator]().next());
    await peer.take(Up.Stream);
    await db.close();
    expect((await reading).code).toBe('DISCONNECTED');
  });
});

test.each([
  ['a terminal', Up.Query, (map, signal) => map.query().count({ signal })],
  ['a query', Up.Query, (map, signal) => map.query({ signal }).count()],
  ['a stream', Up.Stream, (map, signal) => map.query({ signal })[Symbol.asyncIterator]().next()],
  ['a subscription', Up.Subscribe, (map, signal) => map.subscribe(() => {}, { signal })],
  ['changes()', Up.Subscribe, (map, signal) => map.query().changes({ signal }).next()],
  [
    'a watch',
    Up.Watch,
    (map, signal) =>
      map
        .query()
        .count()
        .watch(() => {}, { signal }),
  ],
])('a signal stops %s on the server', async (_, tag, start) => {
  const { peer, map } = await scripted({ limits: { callsInFlight: 1 } });
  const controller = new AbortController();
  const running = failure(start(map, controller.signal));
  const [, id] = await peer.take(tag);
  failure(map.size());
  controller.abort('enough');
  expect(await running).toBe('enough');
  expect(await peer.take(Up.Cancel)).toEqual([Up.Cancel, id]);
  await peer.take(Up.Size);
  expect(await failure(start(map, controller.signal))).toBe('enough');
});

test('a terminal is sent only when it is awaited, and then once', async () => {
  const { peer, map } = await scripted();
  const count = map.query().count();
  await peer.sync();
  expect(peer.all(Up.Query)).toEqual([]);
  const both = Promise.all([count, count.finally(() => {})]);
  peer.send([Down.Result, (await peer.take(Up.Query))[1], bytes(3)]);
  expect([await both, peer.all(Up.Query).length]).toEqual([[3, 3], 1]);
});
