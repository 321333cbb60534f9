// All that stands between one user and another. A page may be changed to send anything.
import { closure } from '@sojourn/client';
import type { EntryChange, Rules, User } from '@sojourn/server';
import type { Message, Room } from './chat.js';

interface Claims {
  /** The private rooms that the user is in. */
  rooms: string[];
}

/** A message's key starts with its room, and a private room's name with `~`. */
function isInRoom(key: string, user: User<Claims>): boolean {
  return !key.startsWith('~') || user.rooms.some((room) => key.startsWith(`${room}/`));
}

function isNewMessage(message: Message, key: string, user: User<Claims>): boolean {
  const { room, author, text, sentAt, reactions } = message;
  return (
    author === user.sub &&
    key.split('/')[0] === room &&
    typeof text === 'string' &&
    text.length <= 2000 &&
    sentAt instanceof Date &&
    Math.abs(sentAt.getTime() - Date.now()) < 60_000 &&
    reactions instanceof Map &&
    reactions.size === 0
  );
}

function changesOwnReactions(before: Message, after: Message, me: string): boolean {
  const others = (names: string[] = []): string =>
    JSON.stringify(names.filter((name) => name !== me));
  const rest = (message: Message): string => JSON.stringify({ ...message, reactions: null });
  const isSound = ([emoji, names]: [string, string[]]): boolean =>
    typeof emoji === 'string' && emoji.length <= 16 && names.indexOf(me) === names.lastIndexOf(me);
  return (
    rest(before) === rest(after) &&
    after.sentAt instanceof Date &&
    after.reactions instanceof Map &&
    [...after.reactions].every(isSound) &&
    [...before.reactions.keys(), ...after.reactions.keys()].every(
      (emoji) => others(before.reactions.get(emoji)) === others(after.reactions.get(emoji)),
    )
  );
}

export const rules: Rules<
  { 'chat.messages': Message; 'chat.rooms': Room; 'chat.online': string },
  Claims
> = {
  'chat.messages': {
    read: closure(
      (_: Message, key: string, user: User<Claims>) => isInRoom(key, user),
      () => ({ isInRoom }),
    ),
    write: closure(
      ({ key, before, after, expiresAt }: EntryChange<Message>, user: User<Claims>) => {
        if (after === undefined || expiresAt !== undefined || !isInRoom(key, user)) return false;
        return before === undefined
          ? isNewMessage(after, key, user)
          : changesOwnReactions(before, after, user.sub);
      },
      () => ({ isInRoom, isNewMessage, changesOwnReactions }),
    ),
  },
  'chat.rooms': {
    read: (members, _, user) => members === true || members.includes(user.sub),
    // Whoever makes a private room is its first member. Members add others, and remove nobody.
    write: ({ key, before, after, expiresAt }, user) => {
      if (key.includes('/') || expiresAt !== undefined) return false;
      if (!key.startsWith('~')) return after === true;
      const members = before ?? [user.sub];
      return (
        Array.isArray(members) &&
        Array.isArray(after) &&
        after.every((name) => typeof name === 'string') &&
        members.includes(user.sub) &&
        members.every((name) => after.includes(name))
      );
    },
  },
  'chat.online': {
    read: () => true,
    write: ({ key, after }, user) =>
      key.startsWith(`${user.sub}/`) && (after === undefined || after === user.sub),
  },
};
