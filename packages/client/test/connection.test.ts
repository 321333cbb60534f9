import { connect } from '@sojourn/client';
import { Down, Up } from '@sojourn/serializer/protocol';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { scripted, scriptedServer } from './support/scripted-server.js';
import { failure, until } from './support/until.js';

const refuse = (code) => (peer) => peer.send([Down.Refused, [code, 'No.', null]]);

describe('connect', () => {
  test.each([
    ['127.0.0.1:7420', undefined, /not a server's URL/],
    ['http://127.0.0.1:7420', undefined, /not a server's URL/],
    ['ws://user:hunter2@127.0.0.1', undefined, /^A URL must not hold a secret[^2]*$/],
    [[], undefined, /at least one URL/],
    [7420, undefined, /must be a string, not 7420/],
    ['ws://127.0.0.1', { timeout: 5 }, /no option "timeout".*requestTimeoutMs/],
    ['ws://127.0.0.1', { requestTimeoutMs: 0 }, /requestTimeoutMs .* above 0/],
    ['ws://127.0.0.1', { reconnect: { delay: 1 } }, /no option "delay"/],
    ['ws://127.0.0.1', 'token', /must be an object, not a string/],
  ])('refuses %j with %j', async (url, options, message) => {
    const error = await failure(connect(url, options));
    expect(error.code).toBe('INVALID_ARGUMENT');
    expect(error.message).toMatch(message);
  });

  test('tries each URL once, and names each with its fault', async () => {
    const [curt, chatty] = [await scriptedServer(), await scriptedServer()];
    curt.greet = (peer) => peer.socket.close(1011);
    chatty.greet = (peer) => peer.socket.send('hello');
    const error = await failure(connect([curt.url, chatty.url]));
    expect(error.code).toBe('DISCONNECTED');
    expect(error.message).toContain(`${curt.url}: the connection closed with code 1011`);
    expect(error.message).toContain(`${chatty.url}: this is not a Sojourn server`);
    expect([curt.peers.length, chatty.peers.length]).toEqual([1, 1]);
  });

  test('gives up on a server that says nothing', async () => {
    const mute = await scriptedServer();
    mute.greet = () => {};
    const error = await failure(connect(mute.url, { connectTimeoutMs: 20 }));
    expect(error.message).toContain('no answer within connectTimeoutMs (20)');
  });

  test('passes over a full server, but not one that refuses the token', async () => {
    const [first, second] = [await scriptedServer(), await scriptedServer()];
    first.greet = refuse('OVERLOADED');
    expect((await failure(connect(first.url))).code).toBe('OVERLOADED');
    const db = await connect([first.url, second.url], { token: 'secret' });
    expect(db.state).toEqual({ status: 'connected', url: second.url });
    const hello = [Up.Hello, 2, expect.stringMatching(/^[0-9a-f]{32}$/), 2, 'secret', false];
    expect(second.peers[0].frames).toEqual([[hello]]);
    await db.close();

    first.greet = refuse('UNAUTHORIZED');
    expect((await failure(connect([first.url, second.url]))).code).toBe('UNAUTHORIZED');
    expect(second.peers).toHaveLength(1);
  });

  test('passes over a server of another version, and closes when no URL has its own', async () => {
    const [first, second] = [await scriptedServer(), await scriptedServer()];
    first.greet = refuse('VERSION_MISMATCH');
    const db = await connect([first.url, second.url]);
    expect(db.state).toEqual({ status: 'connected', url: second.url });

    second.greet = refuse('VERSION_MISMATCH');
    second.peers[0].cut();
    await until(() => db.state.status === 'closed');
    expect(db.state.error.code).toBe('VERSION_MISMATCH');
  });
});

describe('a lost connection', () => {
  test('is made again to the next URL, with events', async () => {
    const [first, second] = [await scriptedServer(), await scriptedServer()];
    const db = await connect([first.url, second.url]);
    const states = [];
    db.on('state', (state) => states.push(state));
    db.on('state', () => states.push('stopped listener'))();
    first.peers[0].cut();
    await until(() => states.length === 2);
    await db.close();
    expect(states).toEqual([
      { status: 'reconnecting', error: expect.objectContaining({ code: 'DISCONNECTED' }) },
      { status: 'connected', url: second.url },
      { status: 'closed' },
    ]);
    expect(second.peers[0].hello.slice(2, 4)).toEqual([first.peers[0].hello[2], 2]);
  });

  test('is noticed by heartbeats', async () => {
    const { server, peer, db } = await scripted({ heartbeatMs: 10 });
    const states = [];
    db.on('state', (state) => states.push(state));
    await server.peer(1);
    expect(peer.all(Up.Ping)).toHaveLength(3);
    expect(states[0].error.message).toMatch(/stopped answering heartbeats/);
  });

  test('is not assumed while pings are answered', async () => {
    const { server, peer } = await scripted({ heartbeatMs: 25 });
    peer.socket.on('message', () => peer.send([Down.Pong]));
    await until(() => peer.all(Up.Ping).length > 5);
    expect(server.peers).toHaveLength(1);
  });

  test('is looked for at every beat, also when the last ping was answered', async () => {
    // Timers of one length fire in the order set, so these two take turns however busy the machine is.
    const { peer } = await scripted({ heartbeatMs: 40 });
    let beats = 0;
    const timer = setInterval(() => beats++, 40);
    onTestFinished(() => clearInterval(timer));
    peer.socket.on('message', () => peer.send([Down.Pong]));
    await until(() => peer.all(Up.Ping).length >= 10);
    expect(beats).toBeLessThan(1.5 * peer.all(Up.Ping).length);
  });

  test('is final with reconnect: false', async () => {
    const { peer, map, db } = await scripted({ reconnect: false });
    const calls = [map.get('a'), map.set('a', 1), map.subscribe(() => {})].map(failure);
    await peer.take(Up.Subscribe);
    peer.cut();
    const codes = (await Promise.all(calls)).map((error) => error.code);
    expect(codes).toEqual(['DISCONNECTED', 'OUTCOME_UNKNOWN', 'DISCONNECTED']);
    expect(db.state.status).toBe('closed');
    expect((await failure(map.set('a', 1))).code).toBe('DISCONNECTED');
  });

  test('is final once the token is refused', async () => {
    const { server, peer, map, db } = await scripted();
    const calls = [map.get('a'), map.set('a', 1)].map(failure);
    await peer.take(Up.Set);
    server.greet = refuse('UNAUTHORIZED');
    peer.cut();
    const codes = (await Promise.all(calls)).map((error) => error.code);
    expect(codes).toEqual(['UNAUTHORIZED', 'OUTCOME_UNKNOWN']);
    expect(db.state).toMatchObject({ status: 'closed', error: { code: 'UNAUTHORIZED' } });
  });
});

describe('a socket that throws at a frame', () => {
  function breakSending() {
    const { send } = WebSocket.prototype;
    const spy = vi.spyOn(WebSocket.prototype, 'send').mockImplementation(function (frame) {
      if (frame.length > 100 && this.url) throw new TypeError('mask is not a function');
      send.call(this, frame);
    });
    onTestFinished(() => spy.mockRestore());
  }

  test('fails the calls that were under way, and the client goes on', async () => {
    const { server, map } = await scripted({ requestTimeoutMs: Infinity });
    breakSending();
    const calls = [map.get('a'), map.set('a', 'x'.repeat(100)), map.subscribe(() => {})];
    const errors = await Promise.all(calls.map(failure));
    expect(errors.map(({ code }) => code)).toEqual([
      'DISCONNECTED',
      'OUTCOME_UNKNOWN',
      'DISCONNECTED',
    ]);
    for (const { message } of errors) expect(message).toMatch(/failed to send.*mask is not/);

    const size = map.size();
    const next = await server.peer(1);
    next.send([Down.Result, (await next.take(Up.Size))[1], 7]);
    expect([await size, next.all(Up.Set)]).toEqual([7, []]);
  });

  test('fails connect', async () => {
    const { url } = await scriptedServer();
    breakSending();
    const error = await failure(connect(url, { token: 'x'.repeat(100) }));
    expect(error.message).toMatch(/failed to send.*mask is not/);
  });
});

describe('close', () => {
  test('waits for the calls made, across a reconnection, and takes no more', async () => {
    const { server, peer, map, db } = await scripted();
    const order = [];
    const write = map.set('a', 1).then(() => order.push('write'));
    const closing = db.close().then(() => order.push('close'));
    expect((await failure(map.get('a'))).message).toBe('The client is closed.');
    await peer.take(Up.Set);
    peer.cut();
    const next = await server.peer(1);
    next.send([Down.Result, (await next.take(Up.Set))[1], null]);
    await Promise.all([write, closing, db.close()]);
    expect(order).toEqual(['write', 'close']);
  });

  test('does not wait for a server that is down', async () => {
    const { server, peer, map, db } = await scripted({ requestTimeoutMs: Infinity });
    const sent = failure(map.set('a', 1));
    await peer.take(Up.Set);
    server.greet = (next) => next.cut();
    peer.cut();
    await until(() => db.state.status === 'reconnecting');
    const unsent = failure(map.set('b', 1));
    await db.close();
    expect([(await sent).code, (await unsent).code]).toEqual(['OUTCOME_UNKNOWN', 'DISCONNECTED']);
  });
});
