import type { Client, SojournError, SojournMap } from '@sojourn/client';
import { useLive } from '@sojourn/client/react';
import { typeOf } from './type-of.js';

declare const todos: SojournMap<{ text: string }>;
declare const db: Client;
declare const isReady: boolean;

export function Todos(): void {
  const { data, error, loading } = useLive(todos.query().entries());
  typeOf(error).is<SojournError | undefined>();
  typeOf(data).is<[string, { text: string }][] | undefined>();
  if (loading || error) return;
  typeOf(data).is<[string, { text: string }][]>();
}

export async function Joined(): Promise<void> {
  const people = db.map<{ name: string }>('people');
  const view = db.view({ todos, people }, (maps) =>
    [...maps.todos].map(([id, { text }]) => ({ text, by: maps.people.get(id)?.name })),
  );
  typeOf(useLive(view).data).is<{ text: string; by: string | undefined }[] | undefined>();
  typeOf(await db.view([people], ([all]) => all.size)).is<number>();
  // @ts-expect-error a view only reads
  db.view([people], ([all]) => all.delete('ada'));
  // @ts-expect-error it cannot be async
  db.view([people], async () => 1);
}

export function Later(): void {
  const { data, error, loading } = useLive(isReady ? todos.query().count() : undefined);
  if (!loading && !error) typeOf(data).is<number | undefined>();
}

export function Mistakes(): void {
  // @ts-expect-error it has no terminal
  useLive(todos.query());
  // @ts-expect-error a promise cannot be watched
  useLive(todos.get('a'));
}
