import { closure } from '@sojourn/client';
import { reactive, toRaw } from '@vue/reactivity';
import { addDays } from 'date-fns';
import dayjs from 'dayjs';
import Decimal from 'decimal.js';
import { produce } from 'immer';
import { sum } from 'lodash-es';
import { beforeAll, describe, expect, test } from 'vitest';
import { z } from 'zod';
import { errorOf } from '../../server/test/support/scene.js';
import { sharedServer } from './support/server.js';

const site = sharedServer({ limits: { callMs: 20_000 } });
let map;

beforeAll(async () => {
  map = site.map();
  await map.set('k', { at: new Date(5), big: 2n });
});

const refusalOf = (x) => errorOf(map.with({ x }).applyToKey('k', () => x));

describe('an instance that lost its methods', () => {
  const since = dayjs(0);
  const refused = { code: 'UNSERIALIZABLE', message: expect.stringContaining('"valueOf"') };

  test('is refused in a call, a query and a stored closure', async () => {
    const isLater = closure((row) => row.at > since, { since });
    await expect(map.applyToKey('k', isLater)).rejects.toMatchObject(refused);
    await expect(map.query().filter(isLater).count()).rejects.toMatchObject(refused);
    const rules = site.map();
    await rules.set('k', isLater);
    await expect(rules.applyToKey('k', (rule) => rule({ at: 1 }))).rejects.toMatchObject(refused);
  });

  test('is stored by a visitor as it is by set', async () => {
    const other = site.map();
    const point = new (class {
      x = 1;
      length() {
        return this.x;
      }
    })();
    await other.set('direct', { point });
    await other.with({ point }).update((all) => all.set('visited', { point }));
    expect(await other.get('visited')).toStrictEqual(await other.get('direct'));
  });
});

describe('a refusal names the way out', () => {
  test.each(Object.entries({ sum, addDays, Decimal, schema: z.string(), z, produce }))(
    'for %s, a library',
    async (_, exported) => {
      const { message } = await refusalOf(exported);
      expect(message.split(/from this file|toJSON/)[0]).toMatch(/registerLibrary.*--library/);
    },
  );

  test('for a map, a client and a query', async () => {
    expect((await refusalOf(map)).message).toMatch(
      /captures\.x is the handle of a map.*db\.update/,
    );
    expect((await refusalOf(site.db)).message).toMatch(/is a client.*db\.update/);
    expect((await refusalOf(map.query().count())).message).toMatch(/is a query.*Await/);
  });

  test("for Vue's reactive Map", async () => {
    const x = reactive(new Map([[1, 2]]));
    expect((await refusalOf(x)).message).toMatch(/Proxy around a Map.*toRaw/);
    expect(await map.with({ x: toRaw(x) }).applyToKey('k', () => x.get(1))).toBe(2);
  });

  test('for a sum of bigints', async () => {
    const { message } = await errorOf(map.query().sum((row) => row.big));
    expect(message).toMatch(/bigint.*reduce/);
  });
});

describe('an error of a captured class', () => {
  class SoldOut extends RangeError {
    constructor(sku) {
      super(`No ${sku}`);
      this.sku = sku;
    }
    get loud() {
      return this.sku.toUpperCase();
    }
  }
  class Recalled extends SoldOut {}

  test('is the cause as an instance of that class', async () => {
    const { cause } = await errorOf(
      map.with({ SoldOut, Recalled }).applyToKey('k', () => {
        throw Object.assign(new Recalled('tea'), { cause: new SoldOut('milk'), retry() {} });
      }),
    );
    expect([cause.constructor, cause.cause.constructor]).toEqual([Recalled, SoldOut]);
    expect([cause.message, cause.loud]).toEqual(['No tea', 'TEA']);
    expect(Object.getOwnPropertyNames(cause)).not.toContain('sojourn.class');
  });

  test('also from a closure inside a query, and from updateEach', async () => {
    const fail = closure(
      () => {
        throw new SoldOut('tea');
      },
      { SoldOut },
    );
    const query = map.with({ fail }).query();
    expect((await errorOf(query.filter(() => fail()).count())).cause).toBeInstanceOf(SoldOut);
    expect((await errorOf(query.updateEach(() => fail()))).cause).toBeInstanceOf(SoldOut);
  });

  test('is not confused with a class that the visitor defines', async () => {
    const { cause } = await errorOf(
      map.with({ Known: SoldOut }).applyToKey('k', () => {
        class SoldOut extends Error {}
        throw new SoldOut(typeof Known);
      }),
    );
    expect(cause.constructor).toBe(Error);
  });
});
