// A fixture of each small format that users keep, or that a store keeps for them. None may be rewritten.
import { expect, test } from 'vitest';
import { decodeCatalog, encodeCatalog } from '../src/indexes/catalog-record.js';
import { decodeDefinition } from '../src/indexes/definition.js';
import { CursorSeal, formatPosition } from '../src/live/cursor.js';
import { indexKeysOf } from '../src/model/index-key.js';
import { PageTokens } from '../src/query/page-token.js';
import { scene } from './support/scene.js';

test('version 2 of a cursor', () => {
  const seal = new CursorSeal('the query', { secret: 'the secret', sub: 'ada', visibility: 'own' });
  const position = { revision: 100, stamp: 7, lastKey: 'é' };
  const cursor = '2.2s.7.kw6k.qJN50BYhc.ui72dtprfcgmV7m9bDQQc7Y';
  expect(seal.open(cursor)).toEqual(position);
  expect(seal.seal(formatPosition(position))).toBe(cursor);
});

test('the digest of a query in version 2 of a cursor', async () => {
  const { map } = await scene();
  const least = 1;
  await map.createIndex('byN', (v) => v.n);
  const queries = [
    map
      .with({ least })
      .query({ prefix: 'a' })
      .filter((v) => v.n > least),
    map.query({ index: 'byN', gte: 1 }).map((v) => v.n),
  ];
  const subscriptions = await Promise.all(queries.map((query) => query.subscribe(() => {})));
  expect(subscriptions.map(({ cursor }) => cursor.split('.').at(-1))).toEqual([
    'qyQaoIP28',
    'qRcXnfOkJ',
  ]);
});

test('version 2 of a page token', () => {
  const tokens = new PageTokens({ id: 'the id', secret: 'the secret' }, 'the query');
  const end = { key: 'k', arrival: 1, given: 2, element: Uint8Array.of(2, 1), place: null, now: 5 };
  const token = '2ntIgdrz-skGn5BONnDs-XgjkKuEyfDd_XEI2';
  expect([tokens.open(token), tokens.seal(end)]).toEqual([end, token]);
});

test('version 2 of an index catalog, and its row for bytes', () => {
  const catalog =
    '92029901c41a95a6627948617368c3c2c09192ab75203d3e20752e6861736890a57265616479c003c0c002c3';
  const records = decodeCatalog(Buffer.from(catalog, 'hex')).indexes;
  expect(records).toMatchObject([{ id: 1, state: 'ready', rowFormat: 2, isRestored: true }]);
  expect(decodeDefinition(records[0].definition)).toMatchObject({ name: 'byHash', unique: true });
  expect(Buffer.from(encodeCatalog(records, [])).toString('hex')).toBe(catalog);
  expect(indexKeysOf(Uint8Array.of(0, 255), false).indexKeys).toEqual(['\x0c\x0d00ff\x01a']);
});
