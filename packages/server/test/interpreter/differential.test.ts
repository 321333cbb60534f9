// SOJOURN_DIFFERENTIAL_CASES sets the number of calls, and SOJOURN_DIFFERENTIAL_SEED the seed.
import { closure } from '@sojourn/serializer';
import { encodeValue, packVisitor } from '@sojourn/serializer/internal';
import { Down, Up } from '@sojourn/serializer/protocol';
import { expect, onTestFinished, test } from 'vitest';
import { owned, seeded } from '../support/scene.js';
import { metric, startServer } from '../support/servers.js';
import { greetedWire } from '../support/wire.js';
import { functionMaker } from './functions.js';
import { valueMaker } from './values.js';

const CASES = Number(process.env.SOJOURN_DIFFERENTIAL_CASES ?? 4000);
const SEED = Number(process.env.SOJOURN_DIFFERENTIAL_SEED ?? 1);
/** A long run tries each function on more values. A transaction costs as much as ten other calls. */
const CASES_A_FUNCTION = {
  updater: CASES > 100_000 ? 40 : 12,
  reader: CASES > 100_000 ? 40 : 12,
  transaction: 6,
};

const evaluate = (source) => new Function(`return ${source}`)();
const HELPERS = {
  twice: evaluate('(n) => n * 2'),
  tools: { add: evaluate('(a, b) => a + twice(b)') },
  scaled: closure(evaluate('(n) => n * by'), { by: 3 }),
  abs: Math.abs,
};

const show = (message) =>
  JSON.stringify(message, function (name, part) {
    return this[name] instanceof Uint8Array ? Buffer.from(this[name]).toString('hex') : part;
  });

/** It goes to the first of a function's calls to end, and calls on different maps end in any order. */
const isWarning = ([tag, , lines]) => tag === Down.Log && /never stored it/.test(lines[0][1]);

/** A server that interprets and one that does not. They get the same messages. */
async function twins() {
  const limits = { callMs: 500, visitorMemoryBytes: 2 ** 27 };
  const servers = await Promise.all(
    [true, false].map((interpreter) =>
      owned(startServer({ store: 'memory', interpreter, limits })),
    ),
  );
  const wires = await Promise.all(servers.map(({ url }) => greetedWire(url)));
  onTestFinished(() => void wires.map(({ socket }) => socket.terminate()));
  let nextId = 1;
  let messages = [];
  const handles = new Map();
  return {
    visitor(fn, captures) {
      const packed = packVisitor(fn, { ...captures, ...HELPERS });
      const handleOf = ({ id, source, names }) => {
        if (handles.has(id)) return handles.get(id);
        messages.push([Up.Define, handles.size, id, source, [...names]]);
        return handles.set(id, handles.size).size - 1;
      };
      return [packed.captures, ...packed.codes.map(handleOf)];
    },
    request(tag, ...fields) {
      messages.push([tag, nextId, ...fields]);
      return nextId++;
    },
    /** Sends the requests, and gives what each server said, by request, until `isLast` for all of `ids`. */
    exchange(ids, isLast = ([tag]) => tag === Down.Result || tag === Down.Failure) {
      const sent = [
        ...messages,
        ...[...handles.values()].map((handle) => [Up.Forget, handle]),
        [Up.Floor, nextId],
      ];
      messages = [];
      handles.clear();
      return Promise.all(
        wires.map(async (wire) => {
          wire.send(...sent);
          const heard = new Map(ids.map((id) => [id, []]));
          for (const waiting = new Set(ids); waiting.size > 0; ) {
            const message = await wire.next();
            if (message === 'closed' || message[0] === Down.Refused) throw new Error(show(message));
            heard.get(message[1])?.push(message);
            if (isLast(message)) waiting.delete(message[1]);
          }
          return heard;
        }),
      );
    },
    cancel: (id) => messages.push([Up.Cancel, id]),
    async shares() {
      const runs = (server, path) => metric(server.url, 'visitor_runs_total', `path="${path}"`);
      const [interpreted, sandboxed] = [
        await runs(servers[0], 'interpreter'),
        await runs(servers[0], 'sandbox'),
      ];
      return {
        interpreted,
        share: interpreted / (interpreted + sandboxed),
        whenOff: await runs(servers[1], 'interpreter'),
      };
    },
  };
}

test(`${CASES} calls give the same results, bytes and errors with and without the interpreter`, {
  timeout: 60_000 + 5 * CASES,
}, async () => {
  const random = seeded(SEED);
  const [functions, values] = [functionMaker(random), valueMaker(random)];
  const { visitor, request, exchange, shares } = await twins();
  const entry = () => encodeValue(values.entry(), 'value');
  const kinds = {
    updater(fn, key, returning) {
      const isMissing = random(20) === 0;
      request(...(isMissing ? [Up.Delete, 'm', key] : [Up.Set, 'm', key, entry(), 0]));
      const initial = isMissing && random(2) === 0 ? entry() : null;
      const [update, pick] = [fn, returning].map(
        (each) => each && visitor(each, values.captures()),
      );
      return [request(Up.UpdateKey, 'm', key, update, initial, pick), request(Up.Get, 'm', key)];
    },
    reader(fn, key) {
      request(Up.Set, 'm', key, entry(), 0);
      return [request(Up.ApplyToKey, 'm', key, visitor(fn, values.captures()))];
    },
    transaction(fn, key) {
      const maps = [key, random(4) === 0 ? key : `${key}-other`];
      for (const map of maps) request(Up.Clear, map);
      request(
        Up.SetMany,
        key,
        ['a', 'b'].map((name) => [name, entry(), 0]),
        0,
      );
      const tag = random(8) === 0 ? Up.ApplyTo : Up.Update;
      const done = request(tag, maps, 'array', visitor(fn, values.captures()));
      return [
        done,
        ...maps.flatMap((map) => [
          request(Up.GetMany, map, ['a', 'b', 'c', 'a!']),
          request(Up.Size, map),
        ]),
      ];
    },
  };

  for (let made = 0; made < CASES; ) {
    const sources = new Map();
    for (const kind of ['updater', 'updater', 'updater', 'reader', 'reader', 'transaction']) {
      const source = functions[kind]();
      const second = kind === 'updater' && random(4) === 0 ? functions.reader() : null;
      const [fn, returning] = [evaluate(source), second && evaluate(second)];
      for (let count = 0; count < CASES_A_FUNCTION[kind]; count++, made++) {
        const ids = kinds[kind](fn, `k${made % 256}`, returning);
        for (const id of ids) sources.set(id, `${source}\n${second}`);
      }
    }
    const [interpreted, sandboxed] = await exchange([...sources.keys()]);
    for (const [id, source] of sources) {
      const [got, wanted] = [interpreted, sandboxed].map((heard) =>
        show(heard.get(id).filter((message) => !isWarning(message))),
      );
      if (got !== wanted) expect(got, source).toBe(wanted);
    }
    const warnedOf = (heard) =>
      [...sources].flatMap(([id, source]) => (heard.get(id).some(isWarning) ? source : []));
    expect(warnedOf(interpreted)).toEqual(warnedOf(sandboxed));
  }
  const { interpreted, share, whenOff } = await shares();
  if (process.env.SOJOURN_DIFFERENTIAL_CASES) console.log({ interpreted, share });
  expect(interpreted).toBeGreaterThan(0.6 * CASES);
  expect(whenOff).toBe(0);
});

test('live queries hear the same with and without the interpreter', {
  timeout: 60_000 + CASES,
}, async () => {
  const random = seeded(SEED);
  const [functions, values] = [functionMaker(random), valueMaker(random)];
  const { visitor, request, exchange, cancel, shares } = await twins();
  // What a stage leaves in its captures lasts for a page of changes, and pages are not the same twice.
  const stageOf = (kind, source = kind === 'filter' ? functions.filter() : functions.reader()) =>
    /\b(co|clist|cx)\b/.test(source) ? stageOf(kind) : { kind, source };
  const SHAPES = [
    ['filter'],
    ['filter'],
    ['map'],
    ['flatMap'],
    ['filter', 'map'],
    ['filter', 'filter'],
  ];

  for (let round = 0; round < Math.min(100, CASES / 500); round++) {
    const map = `live${round % 500}`;
    const stagesById = new Map();
    for (let count = 0; count < 20; count++) {
      const stages = SHAPES[random(SHAPES.length)].map((kind) => stageOf(kind));
      const wired = stages.map(({ kind, source }) => [
        kind,
        visitor(evaluate(source), values.captures()),
      ]);
      // Every subscription ends with an error at the last write, if not before.
      const last = [
        'filter',
        visitor(evaluate('(v, key) => { if (key === "end") throw "end"; return true; }')),
      ];
      stagesById.set(
        request(Up.Subscribe, map, [null, null, null, false], [last, ...wired], false, null),
        stages,
      );
    }
    for (let count = 0; count < 8; count++)
      request(Up.Set, map, `k${random(4)}`, encodeValue(values.entry(), 'value'), 0);
    request(Up.Set, map, 'end', encodeValue(round, 'value'), 0);
    const heard = await exchange([...stagesById.keys()], ([tag]) => tag === Down.Failure);
    for (const [id, stages] of stagesById) {
      const [got, wanted] = heard.map((byId) => {
        const parts = (tag, at) =>
          byId.get(id).flatMap((message) => (message[0] === tag ? message[at] : []));
        return show([
          parts(Down.Changes, 3).map(([, ...change]) => change),
          parts(Down.Log, 2),
          parts(Down.Failure, 2),
        ]);
      });
      expect(got, JSON.stringify(stages)).toBe(wanted);
      cancel(id);
    }
  }
  expect((await shares()).share).toBeGreaterThan(0.5);
});
