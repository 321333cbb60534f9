import { closure, connect } from '@sojourn/client';
import { createServer, type EntryChange, type Facts, type Rules, type User } from '@sojourn/server';

interface Todo {
  owner: string;
}

// With no annotation
await createServer({
  auth: { secret: 'secret' },
  rules: {
    todos: {
      read: (todo, key, user) => todo.owner === user.sub && key.startsWith(user.sub),
      write: ({ before, after }, user) =>
        [before, after].every((t) => t === undefined || t.owner === user.sub),
    },
    'rooms/*': { read: () => true },
  },
});

// With types of one's own
const admins = ['ada'];
const rules: Rules<{ todos: Todo }, { teams: string[] }> = {
  todos: {
    read: (todo, _key, user) => user.teams.includes(todo.owner),
    write: closure(
      (_: EntryChange<Todo>, user: User) => admins.includes(user.sub),
      () => ({ admins }),
    ),
  },
};
await createServer({ auth: { jwksUrl: 'url', audience: ['a', 'b'] }, rules });
await createServer({ rules: { todos: { read: (todo: Todo) => todo.owner.startsWith('a') } } });

// The result of the facts reaches the rules
await createServer({
  facts: {
    maps: ['members'],
    of: ({ members }, user) => ({ orgs: [...members.keys({ prefix: `${user.sub}/` })] }),
  },
  rules: {
    issues: { read: (_issue, key, user) => user.facts.orgs.includes(key) },
    // @ts-expect-error the facts have no such field
    rooms: { read: (_room, key, user) => user.facts.rooms.includes(key) },
  },
});
type Known = { owners: string[] };
const facts: Facts<{ todos: Todo }, Known> = {
  maps: ['todos'],
  of: ({ todos }) => ({ owners: [...todos.values()].map((todo) => todo.owner) }),
};
const byFacts: Rules<{ todos: Todo }, { facts: Known }> = {
  todos: { read: (todo, _key, user) => user.facts.owners.includes(todo.owner) },
};
await createServer({ facts, rules: byFacts });

// @ts-expect-error only true allows
export const vague: Rules<{ todos: Todo }> = { todos: { read: (todo) => todo.owner } };
// @ts-expect-error one kind of key
await createServer({ auth: { secret: 'secret', jwksUrl: 'url' } });

await (await connect('url', { token: async () => 'jwt' })).renewToken();
