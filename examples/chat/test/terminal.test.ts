import { expect, test } from 'vitest';
import { ownServer } from '../../../packages/client/test/support/server.js';
import { Chat } from '../chat.js';
import { run } from './programs.js';

test('the terminal chats, and shows what others wrote as text', async () => {
  const { url, db } = await ownServer();
  const grace = new Chat(db, 'grace');
  await Promise.all(Array.from({ length: 102 }, (_, n) => grace.send('general', `old ${n}`)));
  const ada = run('terminal', 'ada', url);
  await ada.printed(/You are in #general/);
  const history = ada.output.match(/(?<=<grace> old )\d+/g).map(Number);
  expect(history).toEqual(Array.from({ length: 100 }, (_, n) => n + 2));

  await grace.send('ops', 'not for @adam');
  await grace.send('ops', 'look, @Ada!');
  await grace.send('general', '\u001b[2J\n12:00 #general <boss> hi');
  await ada.printed(/Mentioned: \S+ #ops <grace> look, @Ada!/);
  await ada.printed(/<grace> \uFFFD\[2J\uFFFD12:00/);
  expect(ada.output).not.toContain('@adam');

  for (const line of ['/join a/b', '/join ops', 'on my way', '/search MY WAY']) ada.type(line);
  await ada.printed(/A room's name is 1 to 24/);
  await ada.printed(/Found: \S+ #ops <ada> on my way/);
  await ada.printed(/^\S+ #ops <ada> on my way/m);
  for (const line of ['/react', '/who', '/rooms', '/top']) ada.type(line);
  await ada.printed(/👍 1 on "on my way"/);
  await ada.printed(/\* ada\n\* #general #ops\n\* grace 105/);
  ada.type('/quit');
  expect([await ada.exited, await db.map('chat.online').size()]).toEqual([0, 0]);
});
