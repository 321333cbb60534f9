// biome-ignore-all lint/suspicious/noAssignInExpressions: the slips under test
// biome-ignore-all lint/suspicious/useIterableCallbackReturn: the same
// biome-ignore-all lint/correctness/noUnusedVariables: the same
import Decimal from 'decimal.js';
import { describe, expect, test } from 'vitest';
import { errorOf, scene } from './support/scene.js';

const user = () => ({ name: 'Ada', visits: 1, n: 1, tags: ['a', 'b'], inner: { x: 1 } });

describe.each([true, false])('with the interpreter: %s', (interpreter) => {
  test('an updater whose result or change is a slip is refused, and changes nothing', async () => {
    const { map } = await scene({ interpreter });
    const slips = [
      [user(), (u) => u.visits + 1, 'replace a record'],
      [user(), (u) => (u.n > 1 ? { ...u, big: true } : null), 'replace a record'],
      [user(), (u) => u.tags.filter((tag) => tag !== 'a'), 'replace a record'],
      [user(), () => new Date(0), 'replace a record'],
      [[1, 2], (list) => list.length, 'replace an array'],
      [[{ id: 1 }], (list) => list.find(({ id }) => id === 1), 'replace an array'],
      [
        user(),
        (u) => {
          if (u.n < 30) return { ok: false };
          u.n -= 30;
        },
        'changed its object',
      ],
      [
        user(),
        (u) => {
          u.n = 1;
          return { ok: true };
        },
        'changed its object',
      ],
      [
        user(),
        (u) => {
          const { name: _, ...safe } = u;
          u.n++;
          return { ok: true, safe };
        },
        'changed its object',
      ],
      [5, (n) => (n > 0 ? n-- : 0), 'would be lost'],
      [5, (n) => Math.min(n++, 10), 'would be lost'],
      [[1], (list) => list.map((n) => n++), 'would be lost'],
      [
        [1],
        (list) => {
          list.forEach((n) => {
            n++;
          });
        },
        'would be lost',
      ],
      [
        [1],
        (list) => {
          for (let n of list) n *= 2;
        },
        'would be lost',
      ],
      [
        user(),
        (u) => {
          u.visits++;
          return { ok: true };
        },
        'changed its object',
      ],
      [
        user(),
        (u) => {
          u.visits++;
          return { visits: u.visits };
        },
        'changed its object',
      ],
      [
        user(),
        (u) => {
          u.inner.x++;
          return u.inner;
        },
        'changed its object',
      ],
      [
        1,
        (n) => {
          n++;
        },
        'would be lost',
      ],
      [1, (n) => n++, 'would be lost'],
      [
        1,
        (n) => {
          if (n > 5) return 0;
          n += 1;
        },
        'would be lost',
      ],
      [
        1,
        (n) => {
          n++;
          console.log(n);
        },
        'would be lost',
      ],
      [
        'a ',
        (text) => {
          text = text.trim();
        },
        'would be lost',
      ],
      [
        user(),
        (u) => {
          u = { ...u, n: 2 };
        },
        'would be lost',
      ],
      [
        user(),
        (u) => {
          u = { ...u };
          u.n = 2;
        },
        'would be lost',
      ],
      [
        user(),
        ({ visits }) => {
          visits++;
        },
        'would be lost',
      ],
      [
        user(),
        (u) => {
          let { n } = u;
          n++;
        },
        'would be lost',
      ],
    ];
    for (const [value, updater, words] of slips) {
      await map.set('k', value);
      for (const call of [
        () => map.updateKey('k', updater),
        () => map.query().updateEach(updater),
      ]) {
        const { code, message } = await errorOf(call());
        expect([code, message], `${updater}`).toEqual([
          'INVALID_ARGUMENT',
          expect.stringContaining(words),
        ]);
      }
      expect(await map.get('k')).toEqual(value);
    }
  });

  test('a slip in a bulk change also undoes the earlier entries of its step', async () => {
    const { map } = await scene({ interpreter });
    const entries = [3, 2, 1].map((n, at) => [`k${at}`, { n }]);
    const changedBeforeSlip = async () => {
      await map.setMany(entries);
      const { code, message, progress } = await errorOf(
        map.query().updateEach((u) => (u.n > 1 ? { ...u, big: true } : null)),
      );
      expect([code, message]).toEqual(['INVALID_ARGUMENT', expect.stringContaining('k2')]);
      expect(await map.query().entries()).toEqual(
        entries.map(([key, u], at) => [key, at < progress.changed ? { ...u, big: true } : u]),
      );
      return progress.changed;
    };
    // The clock may end a step in the sandbox after any entry, so this goes on until one has all three.
    let changed = await changedBeforeSlip();
    for (let tries = 0; !interpreter && changed > 0 && tries < 100; tries++)
      changed = await changedBeforeSlip();
    expect(changed).toBe(0);
  });

  test('an updater that only resembles a slip works', async () => {
    const { map } = await scene({ interpreter });
    const { name: _, ...nameless } = user();
    const updaters = [
      [user(), (u) => u.inner, { x: 1 }],
      [user(), (u) => ({ name: u.name }), { name: 'Ada' }],
      [
        user(),
        (u) => {
          u.n++;
          return { ...u, m: 1 };
        },
        { ...user(), n: 2, m: 1 },
      ],
      [
        user(),
        (u) => {
          u.n++;
          const { name: _, ...rest } = u;
          return rest;
        },
        { ...nameless, n: 2 },
      ],
      [
        user(),
        (u) => {
          const next = { ...u };
          delete next.name;
          return next;
        },
        nameless,
      ],
      [
        user(),
        (u) => {
          u = u.inner;
          u.x++;
        },
        { ...user(), inner: { x: 2 } },
      ],
      [
        user(),
        (u) => {
          let { n } = u;
          u.visits = n++;
          u.n = n;
        },
        { ...user(), n: 2 },
      ],
      [
        user(),
        (u) => {
          let { n } = u;
          while (n < 3) {
            u.visits += n;
            n++;
          }
        },
        { ...user(), visits: 4 },
      ],
      [user(), () => {}, user()],
      [[1], (items) => ({ items }), { items: [1] }],
      [new Date(5), (date) => date.getTime(), 5],
      [1, (n) => ({ n }), { n: 1 }],
      [1, (n) => ++n, 2],
      [1, (n) => [n++, n++], [1, 2]],
      [1, (n) => ['a', 'b'].map(() => n++), [1, 2]],
      [
        [1],
        (list) =>
          list.map((n) => {
            n *= 2;
            return n;
          }),
        [2],
      ],
      [
        [' a'],
        (list) => {
          const all = [];
          for (let text of list) {
            text = text.trim();
            all.push(text);
          }
          return all;
        },
        ['a'],
      ],
      [
        1,
        (n) => {
          n++;
          return n;
        },
        2,
      ],
    ];
    for (const [value, updater, next] of updaters) {
      await map.set('k', value);
      expect(await map.updateKey('k', updater), `${updater}`).toEqual(next);
    }
  });

  test('a change to a capture is refused unless something can read it', async () => {
    const { map } = await scene({ interpreter });
    await map.setMany([
      ['a', 1],
      ['b', 1],
    ]);
    const [found, seen, stats] = [[], new Set(), { n: 0 }];
    const note = (v) => {
      found.push(v);
    };
    const own = map.with(() => ({ found, seen, stats, note }));
    const slips = [
      () =>
        own.applyToKey('a', (v) => {
          found.push(v);
        }),
      () => own.applyToKey('a', (v) => found.push(v)),
      () =>
        own.applyToKey('a', (v) => {
          Object.assign(stats, { v });
        }),
      () =>
        own.applyToKey('a', (v) => {
          note(v);
        }),
      () =>
        own.updateKey('a', (v) => {
          stats.n++;
          return v + 1;
        }),
      () =>
        own.applyTo((m) => {
          for (const [key, v] of m) stats[key] = v;
        }),
      () =>
        own
          .query()
          .filter((v) => {
            seen.add(v);
            return true;
          })
          .count(),
    ];
    for (const call of slips)
      expect((await errorOf(call())).message, `${call}`).toMatch(/changes the capture "\w+"/);

    expect(
      await own.applyToKey('a', (v) => {
        note(v);
        return found;
      }),
    ).toEqual([1]);
    expect(
      await own
        .query()
        .filter((v) => !seen.has(v) && seen.add(v))
        .count(),
    ).toBe(1);
    expect(
      await own
        .query()
        .map(() => stats.n++)
        .toArray(),
    ).toEqual([0, 1]);
    const holder = { found };
    const aliased = map.with(() => ({ found, holder }));
    expect(
      await aliased.applyToKey('a', (v) => {
        found.push(v);
        return holder;
      }),
    ).toEqual({ found: [1] });
  });

  test('a reducer that assigns to its result in place of returning it is refused', async () => {
    const { map } = await scene({ interpreter });
    await map.set('k', 1);
    const all = map.query();
    for (const result of [
      all.reduce((n) => n++, 0),
      all.reduce((sum, v) => {
        sum += v;
      }, 0),
      all.groupBy(
        (v) => v,
        (n) => n++,
        0,
      ),
      all
        .group(
          (v) => v,
          (n) => n++,
          0,
        )
        .toArray(),
    ])
      expect((await errorOf(result)).message).toContain('would be lost');
    expect(await all.reduce((sum, v) => (sum += v), 1)).toBe(2);
  });

  test('a transaction may change an object, and back out before it writes', async () => {
    const { map } = await scene({ interpreter });
    await map.set('k', { cents: 100 });
    const withdraw = (m) => {
      const account = m.get('k');
      account.cents -= 70;
      if (account.cents < 0) return false;
      m.set('k', account);
      return true;
    };
    expect([await map.update(withdraw), await map.update(withdraw)]).toEqual([true, false]);
    const forgetful = map.update((m) => {
      m.get('k').cents = 0;
    });
    expect((await errorOf(forgetful)).message).toContain('did not store it');
    expect(await map.get('k')).toEqual({ cents: 30 });
  });

  test('a transaction that changes an object and does not store it writes nothing', async () => {
    const { db, map } = await scene({ interpreter });
    const entries = Array.from({ length: 400 }, (_, n) => [
      `k${n + 100}`,
      { cents: 100, items: [] },
    ]);
    await map.setMany(entries);
    const slips = [
      (m) => {
        const a = m.get('k100');
        a.cents -= 30;
        m.set('b', { cents: 30 });
      },
      (m) => {
        const a = m.get('k100');
        a.cents -= 30;
        m.set('b', { cents: 30 });
        return a;
      },
      (m) => {
        const o = { items: [] };
        m.set('k100', o);
        o.items.push(1);
      },
      (m) => {
        const a = m.get('k100');
        m.set('k100', { ...a });
        a.cents = 0;
      },
      (m) => {
        m.get('k100').items.push(() => 1);
        m.set('b', 1);
      },
      (m) => {
        Object.assign(m.get('k100'), { cents: 0 });
        m.set('b', 1);
      },
      (m) => {
        for (const [key, v] of m.entries({ reverse: true })) if (key === 'k100') v.cents = 0;
        m.set('b', 1);
      },
    ];
    for (const visitor of slips) {
      const { code, message } = await errorOf(map.update(visitor));
      expect([code, message], `${visitor}`).toEqual([
        'INVALID_ARGUMENT',
        expect.stringMatching(/"k100".*did not store it/),
      ]);
    }
    const across = db.update([map, db.map('other')], ([m, other]) => {
      m.get('k100').cents = 0;
      other.set('k100', { cents: 100 });
    });
    expect((await errorOf(across)).message).toContain('did not store it');
    expect(await map.query().entries()).toEqual(entries);

    const sound = [
      (m) => {
        const a = m.get('k100');
        a.cents--;
        m.set('k100', a);
        a.cents--;
        m.set('k100', a);
      },
      (m) => {
        const a = m.get('k101');
        a.cents--;
        m.set('k101', { ...a, seen: true });
      },
      (m) => {
        const a = m.get('k102');
        a.cents--;
        m.set('copy', a);
      },
      (m) => {
        const a = m.get('k103');
        m.delete('k103');
        a.cents--;
        return a;
      },
      (m) => {
        const o = { n: 0 };
        for (const key of ['x', 'y']) {
          o.n++;
          m.set(key, o);
        }
      },
    ];
    for (const visitor of sound) await map.update(visitor);
    const stored = await map.getMany(['k100', 'k101', 'copy', 'k103', 'y']);
    expect(stored.map((value) => value?.cents ?? value?.n)).toEqual([98, 99, 99, undefined, 2]);
    expect(
      await map.applyTo((m) => {
        const a = m.get('k104');
        a.cents = 0;
        return a.cents;
      }),
    ).toBe(0);
  });
});

test('an instance that converts itself is not stored, and one of plain data is', async () => {
  const { map } = await scene();
  class Money {
    cents = 15_000;
    valueOf() {
      return this.cents / 100;
    }
  }
  class Point {
    x = 1;
    length() {
      return this.x;
    }
  }
  await map.set('k', { at: new Point(), bytes: Buffer.from('a'), error: new RangeError('kept') });
  const url = new URL('http://127.0.0.1/');
  const own = map.with(() => ({ Money, url }));
  for (const store of [
    () => map.set('k', { money: new Money() }),
    () => map.setMany([['k', [url]]]),
    () => map.set('k', new Decimal(1)),
    () => map.updateKey('new', (v) => v, { initial: { url } }),
    () => own.updateKey('k', () => ({ money: new Money() })),
    () => own.query().updateEach(() => ({ url })),
    () => own.update((m) => m.set('k', { url })),
  ]) {
    const { code, message } = await errorOf(store());
    expect([code, message], `${store}`).toEqual([
      'UNSERIALIZABLE',
      expect.stringContaining('Store the plain value'),
    ]);
  }
  expect((await map.query().toArray()).map(({ at }) => at)).toEqual([{ x: 1 }]);
});
