import { encodeValue } from '@sojourn/serializer/internal';
import { Down, Up } from '@sojourn/serializer/protocol';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { scripted } from './support/scripted-server.js';
import { failure, until } from './support/until.js';

const tags = (frame) => frame.map(([tag]) => Object.keys(Up).find((name) => Up[name] === tag));

describe('frames', () => {
  test("hold a tick's calls, and name code by a handle after the first time", async () => {
    const { peer, map } = await scripted();
    const read = (key) => failure(map.applyToKey(key, (user) => user.name));
    read('a');
    read('b');
    await until(() => peer.frames.length === 2);
    read('c');
    await until(() => peer.frames.length === 3);
    expect(peer.frames.slice(1).map(tags)).toEqual([
      ['Define', 'ApplyToKey', 'ApplyToKey'],
      ['ApplyToKey'],
    ]);
    expect(peer.frames[2]).toEqual([[Up.ApplyToKey, 3, 'm', 'c', [null, 0]]]);
  });

  test('are split by size, and a call that fits none is refused alone', async () => {
    const { peer, map } = await scripted({ limits: { frameBytes: 2 << 20 } });
    const sizes = [400_000, 400_000, 3 << 20, 400_000];
    const calls = sizes.map((size) => failure(map.set('k', new Uint8Array(size))));
    expect(await calls[2]).toMatchObject({
      code: 'TOO_LARGE',
      message: expect.stringContaining('frameBytes'),
    });
    await until(() => peer.all(Up.Set).length === 3);
    expect(peer.frames.slice(1).map(tags)).toEqual([['Floor', 'Set', 'Set'], ['Set']]);
  });

  test('forget the code that was least recently used, never that of the same call', async () => {
    const { peer, map } = await scripted({ limits: { codeHandles: 2 } });
    const [a, b, c] = [(v) => v.a, (v) => v.b, (v) => v.c];
    for (const visitor of [a, b, a, c, a, b]) failure(map.applyToKey('k', visitor));
    const tooMany = await failure(map.query().map(a).map(b).map(c).count());
    expect(tooMany.code).toBe('TOO_LARGE');
    await peer.sync();

    const table = new Map();
    const ran = [];
    for (const [tag, handle, , source, visitor] of peer.frames.flat()) {
      if (tag === Up.Define) table.set(handle, source);
      if (tag === Up.ApplyToKey) ran.push(table.get(visitor[1]).at(-1));
    }
    expect(ran.join('')).toBe('abacab');
    expect([...table.keys()]).toEqual([0, 1]);
    expect(peer.all(Up.Define)).toHaveLength(4);
  });

  test('raise the floor to the oldest unanswered write', async () => {
    const { peer, map } = await scripted();
    const write = async () => {
      map.set('k', 1).catch(() => {});
      return (await peer.take(Up.Set))[1];
    };
    const [first, second] = [await write(), await write()];
    peer.send([Down.Result, first, null]);
    await peer.sync();
    await write();
    expect(peer.all(Up.Floor).map(([, id]) => id)).toEqual([first, second]);
  });
});

describe('the queue', () => {
  test('holds what is past callsInFlight, in order, up to its bound', async () => {
    const { peer, map } = await scripted({ limits: { callsInFlight: 2 }, maxQueuedCalls: 2 });
    const calls = [map.has('a'), map.has('b'), map.has('c'), map.subscribe(() => {})];
    for (const call of calls.slice(1)) failure(call);
    expect(await failure(map.has('d'))).toMatchObject({ code: 'OVERLOADED' });
    await peer.sync();
    expect(peer.frames.slice(1).map(tags)).toEqual([['Has', 'Has']]);
    peer.send([Down.Result, 1, true]);
    expect(await calls[0]).toBe(true);
    await peer.take(Up.Subscribe);
    expect(tags(peer.frames[2])).toEqual(['Has', 'Subscribe']);
  });

  test('times each kind of call out with the code that is true of it', async () => {
    const { peer, map } = await scripted({ limits: { callsInFlight: 2 }, requestTimeoutMs: 200 });
    const calls = [map.get('a'), map.set('a', 1), map.set('b', 1)].map(failure);
    const errors = await Promise.all(calls);
    expect(errors.map(({ code }) => code)).toEqual([
      'TIME_LIMIT',
      'OUTCOME_UNKNOWN',
      'DISCONNECTED',
    ]);
    for (const { message } of errors) expect(message).toContain('requestTimeoutMs (200)');
    peer.send([Down.Result, 1, null], [Down.Result, 2, null], [Down.Result, 99, null]);
    await peer.sync();
    expect(peer.all(Up.Set)).toHaveLength(1);
  });

  test('times calls out as DISCONNECTED while there is no server', async () => {
    const { server, peer, map, db } = await scripted({ requestTimeoutMs: 100 });
    server.greet = (next) => next.cut();
    peer.cut();
    await until(() => db.state.status === 'reconnecting');
    const calls = [map.get('a'), map.set('a', 1), map.setMany([['a', 1]]), map.subscribe(() => {})];
    for (const error of await Promise.all(calls.map(failure))) {
      expect(error.code).toBe('DISCONNECTED');
    }
  });
});

describe('after a reconnection', () => {
  test('unanswered calls go again, in order, with their ids and their code', async () => {
    const { server, peer, map } = await scripted();
    const calls = [map.set('a', 1), map.get('a'), map.updateKey('a', (n) => n + 1)];
    await peer.take(Up.UpdateKey);
    peer.send([Down.Result, 1, null]);
    await calls[0];
    peer.cut();
    const next = await server.peer(1);
    await next.take(Up.UpdateKey);
    expect(tags(next.frames[1])).toEqual(['Get', 'Define', 'Floor', 'Resent', 'UpdateKey']);
    expect(next.all(Up.Get, Up.Floor, Up.Resent, Up.UpdateKey).map(([, id]) => id)).toEqual([
      2, 3, 3, 3,
    ]);
    next.send([Down.Result, 2, null], [Down.Result, 3, encodeValue(2, 'value')]);
    expect(await Promise.all(calls)).toEqual([undefined, undefined, 2]);
  });

  test.each([
    ['another store', { storeId: 'other' }, /different store/],
    ['a write older than its receipt', { receiptMs: 0 }, /receiptMs/],
  ])('%s makes a write OUTCOME_UNKNOWN', async (_, { storeId = 'store', ...limits }, message) => {
    const { server, peer, map } = await scripted({ limits });
    const write = failure(map.set('a', 1));
    failure(map.get('a'));
    await peer.take(Up.Set);
    server.storeId = storeId;
    peer.cut();
    expect((await write).code).toBe('OUTCOME_UNKNOWN');
    expect((await write).message).toMatch(message);
    await server.peers[1].take(Up.Get);
    expect(server.peers[1].all(Up.Set)).toEqual([]);
  });

  test('a goodbye clears the doubt only over writes that it alone had', async () => {
    const { server, peer, map } = await scripted();
    const earlier = failure(map.set('earlier', 1));
    await peer.take(Up.Set);
    peer.cut();
    const second = await server.peer(1);
    const later = map.set('later', 1);
    await until(() => second.all(Up.Set).length === 2);
    server.storeId = 'other';
    second.send([Down.Goodbye]);
    const third = await server.peer(2);
    const [, id, , key] = await third.take(Up.Set);
    expect([key, third.all(Up.Resent)]).toEqual(['later', []]);
    third.send([Down.Result, id, null]);
    await later;
    expect((await earlier).code).toBe('OUTCOME_UNKNOWN');
  });
});

describe('setMany', () => {
  function counted(total) {
    const source = { taken: 0, closed: false };
    source.entries = (function* () {
      try {
        while (source.taken < total) yield [`k${source.taken++}`, 1];
      } finally {
        source.closed = true;
      }
    })();
    return source;
  }

  test('reads a generator only as the server keeps up, and holds later calls back', async () => {
    const { peer, map } = await scripted();
    const source = counted(7500);
    const writing = map.setMany(source.entries);
    failure(map.delete('k7499'));
    await peer.sync();
    expect([peer.all(Up.SetMany).length, source.taken]).toEqual([4, 5001]);
    for (let batch = 0; batch < 8; batch++) {
      peer.send([Down.Result, (await peer.take(Up.SetMany))[1], null]);
    }
    await writing;
    expect(peer.all(Up.SetMany, Up.Delete).map(([tag]) => tag)).toEqual([
      ...Array(8).fill(Up.SetMany),
      Up.Delete,
    ]);
  });

  test.each([
    [[false, false, false, false], 'STORE_UNAVAILABLE', /^Down\.$/],
    [[true, true, false, false], 'OUTCOME_UNKNOWN', /first 2000 .* the rest were not\. Down\./],
    [[true, false, true, false], 'OUTCOME_UNKNOWN', /first 1000 .* may or may not/],
  ])('reports batches that went %j', async (outcomes, code, message) => {
    const { peer, map } = await scripted();
    const source = counted(Infinity);
    const writing = failure(map.setMany(source.entries));
    failure(map.size());
    await peer.sync();
    const down = ['STORE_UNAVAILABLE', 'Down.', null];
    peer.send(
      ...outcomes.map((ok, n) => (ok ? [Down.Result, n + 1, null] : [Down.Failure, n + 1, down])),
    );
    expect((await writing).code).toBe(code);
    expect((await writing).message).toMatch(message);
    await peer.take(Up.Size);
    expect([peer.all(Up.SetMany).length, source.closed]).toEqual([4, true]);
  });
});

test("a visitor's log cannot drive the terminal", async () => {
  const { peer, map } = await scripted();
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const call = map.applyToKey('k', (v) => v);
  await peer.take(Up.ApplyToKey);
  peer.send([Down.Log, 1, [['warn', 'a\u001b[2J\r\u009b\tb\n%s']]], [Down.Result, 1, null]);
  await call;
  expect(warn.mock.calls).toEqual([['a[2J\tb\n%s']]);
});
