// One user fires the same faulty triggers on two servers, which differ only in what that user may not read.
import { inspect } from 'node:util';
import { closure } from '@sojourn/client';
import { expect, onTestFinished, test, vi } from 'vitest';
import { errorOf } from '../support/scene.js';
import { sandboxed } from '../support/triggers.js';
import { OWNER_RULES, ruledScene } from '../support/users.js';

/** Each fails by accident, with a text that quotes the hidden entry. */
const ACCIDENTS = [
  (secret) => secret.missing[secret.word],
  (secret) => JSON.parse(secret.word),
  (secret) => BigInt(secret.word),
  (secret) => new RegExp(`(${secret.word}`),
  (secret) => (1).toLocaleString(`${secret.word}!`),
  (secret) => secret.word in secret.word,
  (secret, maps) => maps.secrets.keys({ index: secret.word }).next(),
  (secret, maps) => maps.secrets.set(secret.word, undefined),
  (secret, maps) => maps.secrets.set('fn', { [secret.word]: () => {} }),
  (secret, maps) => maps.secrets.set(secret.word, { mail: 'taken' }),
  (secret, maps) => maps.secrets.set(secret.word, { mail: { no: 'index key' } }),
  (secret, maps) => maps.chained.set(secret.word, secret),
  (secret, maps) => {
    maps.secrets.set(secret.word, secret).never;
  },
  (secret) => {
    try {
      JSON.parse(secret.word);
    } catch (error) {
      throw Object.assign(error, { isSeen: true });
    }
  },
  (secret) => {
    try {
      JSON.parse(secret.word);
    } catch (error) {
      throw { details: [new Map([['error', error]])] };
    }
  },
];

/** Each throws on purpose, and carries such an accident along. */
const WRAPPED = [
  (secret) => {
    try {
      BigInt(secret.word);
    } catch (cause) {
      throw new Error('It cannot be done.', { cause: new Error('Inner.', { cause }) });
    }
  },
  (secret) => {
    try {
      BigInt(secret.word);
    } catch (error) {
      throw new AggregateError([error], 'It cannot be done.');
    }
  },
];

async function openWorld(word) {
  const { admin, signIn } = await ruledScene({ todos: OWNER_RULES }, { colocate: [''] });
  const [todos, secrets, chained] = ['todos', 'secrets', 'chained'].map((name) => admin.map(name));
  await secrets.createIndex('byMail', (secret) => secret.mail, { unique: true });
  await secrets.setMany(
    Object.entries({ own: { word }, [`holder of ${word}`]: { mail: 'taken' } }),
  );
  await chained.setTrigger(`after ${word}`, {}, ({ key, after }) => after.missing[key]);
  const own = (await signIn('ada')).map('todos');
  return async (fault, as) => {
    const trigger = (_, maps) => {
      console.log(maps.secrets.get('own'));
      fault(maps.secrets.get('own'), maps);
    };
    const packed = closure(trigger, { fault });
    await todos.setTrigger('faulty', { secrets, chained }, as(packed));
    const errors = await Promise.all([
      errorOf(own.set('k', { owner: 'ada' })),
      errorOf(own.update((map) => map.set('k', { owner: 'ada' }))),
    ]);
    const told = errors.map(({ code, message, cause }) => {
      return {
        code,
        message,
        cause: cause && inspect(cause, { depth: 9, showHidden: true }).replace(/\n\s+at .*/g, ''),
      };
    });
    return { told, toBackEnd: await errorOf(todos.set('k', { owner: 'ada' })) };
  };
}

test.each([
  ['the interpreter', (trigger) => trigger],
  ['the sandbox', sandboxed],
])(
  'an accident in a trigger that starts in %s tells a user nothing of hidden entries',
  async (_, as) => {
    const log = vi.spyOn(console, 'log').mockImplementation(() => {});
    onTestFinished(() => log.mockRestore());
    const worlds = [await openWorld('swordfish'), await openWorld('hunter2')];
    const all = [...ACCIDENTS, ...WRAPPED];
    let quoted = 0;
    for (const fault of all) {
      const [first, second] = [await worlds[0](fault, as), await worlds[1](fault, as)];
      expect(first.told, `${fault}`).toEqual(second.told);
      expect(JSON.stringify(first.told), `${fault}`).not.toMatch(/swordfish|secret|faulty/);
      for (const { message, cause } of first.told)
        if (WRAPPED.includes(fault)) expect(cause).toContain('It cannot be done.');
        else
          expect([message.startsWith('A trigger failed'), cause], `${fault}`).toEqual([
            true,
            undefined,
          ]);
      quoted += Number(first.toBackEnd.message.includes('swordfish'));
    }
    // The back end is told all: the errors did have something to hide, and only its own calls printed.
    expect(quoted).toBeGreaterThan(9);
    expect(log.mock.calls).toHaveLength(2 * all.length);
  },
);
