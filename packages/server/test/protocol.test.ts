import { createHash } from 'node:crypto';
import { closure, connect } from '@sojourn/client';
import { decodeValue, encodeValue, packVisitor } from '@sojourn/serializer/internal';
import {
  checkClientMessage,
  Down,
  decodeFrame,
  encodeFrame,
  PROTOCOL_VERSION,
  Up,
} from '@sojourn/serializer/protocol';
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { startProxy } from './support/proxy.js';
import { owned, scene, seeded } from './support/scene.js';
import { startServer } from './support/servers.js';
import { greetedWire, openWire } from './support/wire.js';

const sha256 = (text) => createHash('sha256').update(text).digest('hex');
const value = (item) => encodeValue(item, 'value');
const define = (handle, fn, captures) => {
  const [{ id, source, names }] = packVisitor(fn, captures).codes;
  return [Up.Define, handle, id, source, [...names]];
};

let server;
beforeAll(async () => {
  server = await startServer({ limits: { callMs: 200, queryMs: 200 } });
  const wire = await greetedWire(server.url);
  await wire.ask([Up.Set, 1, 'm', 'k', value(1), 0]);
});
afterAll(() => server.close());

describe('a hand-made descriptor', () => {
  const honest = (source, names = []) => [sha256(source), source, names];

  test('runs if its parts agree', async () => {
    const wire = await greetedWire(server.url);
    const [, , result] = await wire.ask(
      [Up.Define, 0, ...honest('v => v + 1')],
      [Up.ApplyToKey, 1, 'm', 'k', [null, 0]],
    );
    expect(decodeValue(result)).toBe(2);
  });

  test.each([
    ['the id of other code', [sha256('v => v + 1'), 'v => v + 2', []]],
    ['a free variable that is no capture', honest('v => process')],
    ['a capture that the source does not use', honest('v => v', ['extra'])],
    ['a capture with no value', honest('v => extra', ['extra'])],
    ['a capture name that is code', honest('v => v', ['a = 1'])],
    ['two functions', honest('v => v, v => v')],
    ['a function and a call', honest('(v => v)(1)')],
    ['a break out of its parentheses', honest('v => v); (v => v')],
    ['a statement after it', honest('v => v; 1')],
    ['an async function', honest('async v => v')],
    ['an import', honest('v => import("fs")')],
  ])('is refused with %s, and the connection goes on', async (_, code) => {
    const wire = await greetedWire(server.url);
    const [tag, , error] = await wire.ask(
      [Up.Define, 0, ...code],
      [Up.ApplyToKey, 1, 'm', 'k', [null, 0]],
    );
    expect(tag).toBe(Down.Failure);
    expect(['INVALID_DESCRIPTOR', 'UNSUPPORTED_FUNCTION', 'UNDECLARED_CAPTURE']).toContain(
      error[0],
    );
    expect(await wire.ask([Up.Has, 2, 'm', 'k'])).toEqual([Down.Result, 2, true]);
  });

  test('is refused inside a stored value too', async () => {
    const bytes = Buffer.from(value({ rule: closure((v) => v + 1234567) }));
    bytes.write('process', bytes.indexOf('1234567'));
    const wire = await greetedWire(server.url);
    const [tag] = await wire.ask([Up.Set, 1, 'm', 'rule', bytes, 0]);
    expect(tag).toBe(Down.Failure);
    expect(await wire.ask([Up.Has, 2, 'm', 'rule'])).toEqual([Down.Result, 2, false]);
  });
});

describe('the handshake', () => {
  test.each([
    ['INVALID_ARGUMENT', [Up.Get, 1, 'm', 'k']],
    ['INVALID_ARGUMENT', [Up.Hello, PROTOCOL_VERSION, '{short}', 1, null]],
  ])('is refused with %s for %j', async (code, message) => {
    const wire = await openWire(server.url);
    expect(await wire.ask(message)).toEqual([Down.Refused, [code, expect.any(String), null]]);
    expect(await wire.next()).toBe('closed');
  });

  test.each([
    [PROTOCOL_VERSION - 1, "Upgrade the client's package."],
    [PROTOCOL_VERSION + 1, 'Upgrade the server.'],
  ])('of version %i is told: %s', async (version, advice) => {
    const wire = await openWire(server.url);
    expect(await wire.ask([Up.Hello, version, ['another', 'shape']])).toEqual([
      Down.Refused,
      ['VERSION_MISMATCH', expect.stringContaining(advice), null],
    ]);
    expect(await wire.next()).toBe('closed');
  });
});

test('a request with a field that the server does not know is refused, not run without it', async () => {
  const wire = await greetedWire(server.url);
  const [tag, [code]] = await wire.ask([Up.Delete, 1, 'm', 'k', 'only if unchanged']);
  expect([tag, code]).toEqual([Down.Refused, 'INVALID_ARGUMENT']);
});

describe('a write that is sent again', () => {
  const increment = [Up.UpdateKey, 7, 'counters', 'n', [null, 0], value(0), null];
  const definition = define(0, (n) => n + 1);

  test('gets its first result, and ends the connection that it was first sent on', async () => {
    const first = await greetedWire(server.url, 'the-same-client', 1);
    const answer = await first.ask(definition, increment);
    const second = await greetedWire(server.url, 'the-same-client', 2);
    expect(await first.next()).toBe('closed');
    expect(await second.ask(definition, [Up.Resent, 7, 5], increment)).toEqual(answer);
    const [, , stored] = await second.ask([Up.Get, 8, 'counters', 'n']);
    expect(decodeValue(stored)).toBe(1);
  });

  test('fails as it did the first time, though it would now succeed', async () => {
    const failing = [Up.UpdateKey, 1, 'counters', 'late', [null, 0], null, null];
    const first = await greetedWire(server.url, 'a-failing-client', 1);
    const answer = await first.ask(definition, failing);
    expect(answer[2][0]).toBe('KEY_NOT_FOUND');
    await first.ask([Up.Set, 2, 'counters', 'late', value(0), 0]);
    const second = await greetedWire(server.url, 'a-failing-client', 2);
    expect(await second.ask(definition, [Up.Resent, 1, 5], failing)).toEqual(answer);
  });

  test.each([
    ['is older than receipts are kept', [definition, [Up.Resent, 7, 600_001]]],
    ['may have outlived its receipt on the way', [definition, [Up.Resent, 7, 590_000]]],
    ['is refused before its receipt is looked for', [[Up.Resent, 7, 5]]],
  ])('has an unknown outcome if it %s', async (_, before) => {
    const wire = await greetedWire(server.url);
    const [, , [code]] = await wire.ask(...before, increment);
    expect(code).toBe('OUTCOME_UNKNOWN');
  });
});

test('an entry that arrives expired is not seen by the calls in its own frame', async () => {
  const wire = await greetedWire(server.url);
  wire.send(
    define(0, (v) => v),
    [Up.SetMany, 1, 'late', [['k', value(1), 1]], 0],
    [Up.ApplyToKey, 2, 'late', 'k', [null, 0]],
    [Up.Get, 3, 'late', 'k'],
  );
  const answers = [await wire.next(), await wire.next(), await wire.next()];
  expect(answers.map(([tag, , result]) => [tag, result])).toEqual(
    Array(3).fill([Down.Result, null]),
  );
});

test('code crosses a connection once, and a repeated call is small', async () => {
  const proxy = await owned(startProxy(() => server.url));
  const users = (await owned(connect(proxy.url))).map('users');
  const read = () => users.applyToKey('user-1234', (user) => user.aFieldWithAVeryLongNameIndeed);
  await read();
  const before = proxy.state.bytesUp;
  await read();
  expect(proxy.state.bytesUp - before).toBeLessThanOrEqual(48);
});

test('calls keep their order while code is dropped and sent again', async () => {
  const { map } = await scene({ limits: { codeHandles: 3, cachedCode: 2 } });
  const visitors = Array.from({ length: 8 }, (_, digit) =>
    new Function(`return (text) => text + ${digit}`)(),
  );
  const digits = Array.from({ length: 200 }, (_, index) => (index * index + index) % 7);
  for (const part of [digits.slice(0, 100), digits.slice(100)]) {
    await Promise.all(part.map((digit) => map.updateKey('k', visitors[digit], { initial: '' })));
  }
  expect(await map.get('k')).toBe(digits.join(''));
});

describe('frames', () => {
  const leaf = fc.oneof(
    fc.constant(null),
    fc.boolean(),
    fc.maxSafeInteger(),
    fc.double().filter((number) => !Object.is(number, -0)),
    fc
      .string({ unit: fc.constantFrom('a', 'é', '\0', '€', '😀'), maxLength: 100, size: 'max' })
      .map((text) => `\ufeff${text}`),
    fc.string(),
    fc.uint8Array({ maxLength: 300, size: 'max' }),
  );

  test('come back as they were written', () => {
    const property = fc.property(fc.array(fc.array(fc.oneof(leaf, fc.array(leaf)))), (messages) => {
      expect(decodeFrame(encodeFrame(messages))).toEqual(messages);
    });
    fc.assert(property, { seed: 1, numRuns: 60 });
  });

  const range = [null, 'a', null, false];
  const sample = encodeFrame([
    define(0, (v) => v),
    [Up.Set, 1, 'fuzz', 'k', value({ a: [1, new Map()], rule: closure(() => 1) }), 0],
    [Up.UpdateKey, 2, 'fuzz', 'k', [null, 0], value(1), [null, 0]],
    [
      Up.Query,
      3,
      'fuzz',
      range,
      [
        ['filter', [null, 0]],
        ['limit', 3],
      ],
      ['reduce', [null, 0], value(0)],
    ],
    [Up.Subscribe, 4, 'fuzz', range, [['map', [null, 0]]], true, '1.0.0'],
    [Up.Update, 5, ['fuzz'], 'one', [null, 0]],
    [Up.Watch, 6, 'fuzz', range, [], ['count']],
  ]);
  function damaged(random) {
    const bytes = Uint8Array.from(sample);
    for (let count = 1 + random(3); count > 0; count--) bytes[random(bytes.length)] = random(256);
    return random(10) === 0 ? bytes.subarray(0, random(bytes.length)) : bytes;
  }

  test('that are damaged are decoded or cleanly refused', () => {
    const random = seeded(2);
    const hostile = [
      Buffer.alloc(100_000, 0x91),
      Buffer.from('ddffffffff', 'hex'),
      Buffer.from('91d47200', 'hex'),
    ];
    const codes = new Set();
    for (const frame of [...hostile, ...Array.from({ length: 10_000 }, () => damaged(random))]) {
      try {
        for (const message of decodeFrame(frame)) checkClientMessage(message);
        codes.add('accepted');
      } catch (error) {
        codes.add(error.code);
      }
    }
    expect(codes).toEqual(new Set(['accepted', 'INVALID_ARGUMENT']));
  });

  test('that are damaged neither crash nor hang a server, nor surprise it', async () => {
    const random = seeded(3);
    const surprises = [];
    let wire;
    for (let round = 0; round < 300; round++) {
      wire ??= await greetedWire(server.url);
      wire.socket.send(damaged(random));
      wire.send([Up.Cancel, 4], [Up.Cancel, 6], [Up.Has, 99_999, 'm', 'k']);
      for (let message; wire !== undefined && message?.[1] !== 99_999; ) {
        message = await wire.next();
        if (message === 'closed') wire = undefined;
        else if (/unexpectedly/.test(message.flat().join())) surprises.push(message);
      }
    }
    expect(surprises).toEqual([]);
    const fresh = await greetedWire(server.url);
    expect(await fresh.ask([Up.Size, 1, 'm'])).toEqual([Down.Result, 1, 1]);
  });
});
