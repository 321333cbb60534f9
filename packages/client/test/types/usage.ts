// Compiled and never run, with neither Node's types nor a newer library than ES2022.
import {
  type Change,
  type Client,
  type Closure,
  closure,
  type ErrorCode,
  type Query,
  type SojournMap,
  type Subscription,
  type TriggerChange,
} from '@sojourn/client';
import { typeOf } from './type-of.js';

interface User {
  name: string;
  visits: number;
  tags: string[];
  email?: string;
}

declare const db: Client;
declare const ada: User;
const users = db.map<User>('users');

// @ts-expect-error the check itself can fail
typeOf(JSON.parse('1')).is<number>();

// Keys and values
typeOf(await db.map('untyped').get('a')).is<unknown>();
typeOf(await users.get('a')).is<User | undefined>();
typeOf(await users.getMany(new Set(['a']))).is<(User | undefined)[]>();
typeOf(await users.delete('a')).is<boolean>();
await users.setMany(new Map([['a', ada]]));
await users.setMany([ada].map((user) => [user.name, user]));
// @ts-expect-error not a User
await users.set('a', { name: 'Ada' });
// @ts-expect-error no such option
await users.set('a', ada, { ttl: 5 });

// Transactions across maps
const stock = db.map<number>('stock');
typeOf(await db.update({ users, stock }, (maps) => maps.stock.get('a'))).is<number | undefined>();
typeOf(await db.with({ ada }).applyTo([stock, users], ([, all]) => all.get('a'))).is<
  User | undefined
>();
typeOf(
  await db
    .with(() => ({ ada }))
    .map<User>('users')
    .get('a'),
).is<User | undefined>();
// @ts-expect-error not a number
await db.update({ stock }, ({ stock }) => stock.set('a', ada));
// @ts-expect-error applyTo cannot write
await db.applyTo({ stock }, ({ stock }) => stock.delete('a'));
// @ts-expect-error not one of the maps
await db.update({ stock }, ({ users }) => users);
// @ts-expect-error a name is not a map
await db.update({ stock: 'stock' }, () => {});

// Visitors
typeOf(await users.applyToKey('a', (user) => user.tags)).is<string[] | undefined>();
typeOf(await users.with(() => ({ ada })).applyToKey('a', (_, key) => key)).is<string | undefined>();
typeOf(await users.updateKey('a', (user) => ({ ...user, visits: 1 }))).is<User>();
typeOf(await users.updateKey('a', (user) => void user.visits++, { initial: ada })).is<User>();
typeOf(await users.updateKey('a', () => {}, { returning: (user) => user.visits })).is<number>();
// @ts-expect-error returns a number, not the next User
await users.updateKey('a', (user) => user.visits++);
// @ts-expect-error without `returning`, the result is a User whatever it is assigned to
export const visits: Promise<number> = users.updateKey('a', () => {});
// @ts-expect-error no such field
await users.applyToKey('a', (user) => user.age);
typeOf(await users.applyTo((map) => [...map.entries()])).is<[string, User][]>();
typeOf(await users.update((map) => map.delete('a'))).is<boolean>();
// @ts-expect-error applyTo cannot write
await users.applyTo((map) => map.delete('a'));

// Closures
const nameOf = closure((user: User) => user.name);
typeOf(nameOf).is<Closure<(user: User) => string>>();
typeOf(await users.applyToKey('a', nameOf)).is<string | undefined>();
const inline = users.query().map(closure((user) => user.visits));
typeOf(await inline.toArray()).is<number[]>();
// @ts-expect-error a closure for another type
await db.map<number>('counts').applyToKey('a', nameOf);

// Queries
let query = users.query({ prefix: 'a' });
query = query.filter((user) => user.visits).limit(3);
const emails = query.map((user) => user.email).filter((email) => email !== undefined);
const tags = query.flatMap((user) => user.tags);
typeOf(await emails.toArray()).is<string[]>();
typeOf(await tags.distinct().first()).is<string | undefined>();
typeOf(await query.sum((user) => user.visits)).is<number>();
typeOf(await query.max((user) => user.visits)).is<number | undefined>();
typeOf(await query.reduce((total, user) => total + user.visits, 0)).is<number>();
typeOf(await query.groupBy((user) => user.visits)).is<Map<number, User[]>>();
typeOf(await query.groupBy(nameOf, (count) => count + 1, 0)).is<Map<string, number>>();
typeOf(await Promise.all([query.count(), tags.toArray()])).is<[number, string[]]>();
export const count: Promise<number> = query.count();
for await (const tag of tags) typeOf(tag).is<string>();
// @ts-expect-error not a number
query.sum(nameOf);

// Live queries
const subscription = await emails.subscribe(
  (change) => {
    if (change.type === 'enter') typeOf(change.previous).is<undefined>();
    if (change.type === 'leave') typeOf(change.previous).is<string>();
    else typeOf(change.value).is<string>();
  },
  { onError: (error) => typeOf(error.code).is<ErrorCode>() },
);
typeOf(subscription).is<Subscription>();
await tags.map((tag) => tag.length).subscribe((change) => typeOf(change).is<Change<number[]>>());
for await (const change of users.query().changes()) typeOf(change).is<Change<User>>();
await tags.toArray().watch((all) => typeOf(all).is<string[]>());
db.on('state', (state) => state.status === 'connected' && typeOf(state.url).is<string>());

// Expiry and conditional writes
typeOf(await users.setIfAbsent('a', ada, { ttlMs: 1 })).is<boolean>();
typeOf(await users.ttl('a')).is<number | null | undefined>();
typeOf(await users.expire('a', null)).is<boolean>();
typeOf(await users.update((map) => [...map.values({ prefix: 'a', limit: 1 })])).is<User[]>();

// Indexes, pages and bulk changes
typeOf(await users.createIndex('byName', (user, key) => [user.name, key])).is<void>();
const named = users.query({ index: 'byName', equals: ['Ada'] }).with(() => ({ ada }));
typeOf(await named.map((user) => user.visits).entries()).is<[string, number][]>();
const page = await named.page({ size: 20 });
typeOf((await named.page({ size: 20, after: page.next })).entries).is<[string, User][]>();
typeOf((await named.explain()).index).is<string | null>();
typeOf(await named.updateEach((user) => void user.visits++)).is<number>();
// @ts-expect-error returns a number, not the next User
await named.updateEach((user) => user.visits++);
// @ts-expect-error an index has no prefix
users.query({ index: 'byName', prefix: 'a' });

// A visitor cannot be async
// @ts-expect-error
await users.update(async (map) => map.get('a'));
// @ts-expect-error
await db.update([users], async ([map]) => map.get('a'));
// @ts-expect-error
await users.applyToKey('a', async (user) => user.name);
// @ts-expect-error
await users.updateKey('a', async (user) => user);
// @ts-expect-error
await users.createIndex('byName', async (user) => user.name);
// @ts-expect-error
users.query().filter(async (user) => user.visits > 0);
// @ts-expect-error
users.query().map(async (user) => user.visits);

// Generic callers are not taken for async ones
export function pick<Value, Result>(
  map: SojournMap<Value>,
  visitor: (value: Value) => Result,
): [Promise<Result | undefined>, Promise<Result[]>, Promise<Result>] {
  return [
    map.applyToKey('a', visitor),
    map.query().filter(visitor).map(visitor).toArray(),
    map.update((all) => visitor(all.get('a') as Value)),
  ];
}

type Old = { version: 1; name: string };
type New = { version: 2; names: string[] };
declare const contacts: SojournMap<Old | New>;
const outdated = contacts.query().filter((contact): contact is Old => contact.version === 1);
await outdated.updateEach((contact): New => ({ version: 2, names: [contact.name] }));
// @ts-expect-error: it is neither of the map's types
await outdated.updateEach(() => ({ version: 3 }));
export const narrowed: Query<Old> = outdated;
export const sizes: { group: 1 | 2; value: number }[] = await contacts
  .query()
  .group(
    (contact) => contact.version,
    (count) => count + 1,
    0,
  )
  .toArray();

declare const people: SojournMap<User>;
declare const counts: SojournMap<number>;
await people.setTrigger('count', { counts }, ({ key, before, after, cause, user }, { counts }) => {
  typeOf(after).is<User | undefined>();
  typeOf(user?.sub).is<string | undefined>();
  typeOf(user?.role).is<unknown>();
  if (cause === 'expiry') typeOf(before).is<User>();
  typeOf(counts.get(key)).is<number | undefined>();
  // @ts-expect-error: the map holds numbers
  counts.set(key, 'one');
});
await people.setTrigger(
  'orgs',
  [],
  ({ user }: TriggerChange<User, { facts: { orgs: string[] } }>) => {
    typeOf(user?.facts.orgs).is<string[] | undefined>();
  },
);
// @ts-expect-error: a trigger cannot be async
await people.setTrigger('later', {}, async () => {});
