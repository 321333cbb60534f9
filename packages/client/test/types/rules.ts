import { closure, connect } from '@sojourn/client';
import { createServer, type EntryChange, type Rules, type User } from '@sojourn/server';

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

// @ts-expect-error only true allows
export const vague: Rules<{ todos: Todo }> = { todos: { read: (todo) => todo.owner } };
// @ts-expect-error one kind of key
await createServer({ auth: { secret: 'secret', jwksUrl: 'url' } });

await (await connect('url', { token: async () => 'jwt' })).renewToken();
