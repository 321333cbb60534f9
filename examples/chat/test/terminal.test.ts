import { expect, test } from 'vitest';
import { errorOf, owned } from '../../../packages/server/test/support/scene.js';
import { Chat } from '../chat.js';
import { run, serve } from './programs.js';

async function signIn(site, name) {
  const chat = await Chat.signIn(site.href, name);
  await owned(chat.db);
  return chat;
}

test('the terminal chats, and shows what others wrote as text', async () => {
  const { page } = await serve('memory');
  const grace = await signIn(page, 'grace');
  await Promise.all(Array.from({ length: 102 }, (_, n) => grace.send('general', `old ${n}`)));
  const ada = run('terminal', 'ada', page.href);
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
  expect([await ada.exited, await grace.db.map('chat.online').size()]).toEqual([0, 0]);
});

test('a changed page cannot forge an author or a reaction, or get into a private room', async () => {
  const { page } = await serve('memory');
  const [grace, eve] = [await signIn(page, 'grace'), await signIn(page, 'eve')];
  await grace.join(
    '~plans',
    () => {},
    () => {},
  );
  for (const room of ['general', '~plans']) await grace.send(room, 'hello');
  const [messages, rooms] = [eve.db.map('chat.messages'), eve.db.map('chat.rooms')];
  const [[key, message], ...others] = await messages.query().entries();
  expect([message.room, others]).toEqual(['general', []]);
  await Promise.all([grace.react(key, '👍'), eve.react(key, '👍')]);

  const forgeries = [
    messages.set('general/1', message),
    messages.set('~plans/1', { ...message, room: '~plans', author: 'eve' }),
    messages.updateKey(key, (m) => {
      m.text = 'goodbye';
    }),
    messages.updateKey(key, (m) => void m.reactions.set('🎉', ['grace'])),
    messages.updateKey(key, (m) => void m.reactions.set('👍', ['eve'])),
    messages.updateKey(key, (m) => void m.reactions.get('👍').push('eve')),
    messages.expire(key, 1),
    messages.delete(key),
    rooms.set('~plans', ['grace', 'eve']),
    eve.db.map('chat.online').set('eve/1', 'grace'),
    eve.db.map('chat.online').set('eve/1', null),
    rooms.set('~own', ['eve', null]),
    messages.set('general/1', null),
  ];
  for (const { code } of await Promise.all(forgeries.map(errorOf))) expect(code).toBe('FORBIDDEN');
  expect((await messages.get(key)).reactions.get('👍').sort()).toEqual(['eve', 'grace']);
});
