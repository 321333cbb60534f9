// Builds elements. Text only ever goes in as text nodes, so a message cannot become markup.
import type { Message } from '../chat.js';

const EMOJI = ['👍', '❤️', '🎉', '🚀'];

export function byId<Element extends HTMLElement = HTMLElement>(id: string): Element {
  return document.getElementById(id) as Element;
}

export function element(
  tag: string,
  className: string,
  ...children: (Node | string)[]
): HTMLElement {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

export function button(
  className: string,
  onClick: () => void,
  ...label: (Node | string)[]
): HTMLElement {
  const made = element('button', className, ...label);
  made.addEventListener('click', onClick);
  return made;
}

export function avatar(name: string): HTMLElement {
  const letters = [...name];
  const made = element('span', 'avatar', letters[0]?.toUpperCase() ?? '');
  const hue = letters.reduce((sum, letter) => (sum * 31 + letter.charCodeAt(0)) % 360, 0);
  made.style.background = `hsl(${hue} 50% 42%)`;
  return made;
}

function text(message: Message): HTMLElement {
  const parts = message.text.split(/(@[\p{L}\p{M}\p{N}_-]+)/u);
  return element(
    'p',
    'text',
    ...parts.map((part, at) => (at % 2 ? element('mark', '', part) : part)),
  );
}

function time({ sentAt }: Message): HTMLElement {
  return element('time', '', sentAt.toLocaleTimeString([], { timeStyle: 'short' }));
}

export function messageRow(
  message: Message,
  me: string,
  react: (emoji: string) => void,
): HTMLElement {
  const given = [...message.reactions].map(([emoji, names]) => {
    const chip = button('reaction', () => react(emoji), `${emoji} ${names.length}`);
    chip.title = names.join(', ');
    chip.ariaPressed = `${names.includes(me)}`;
    return chip;
  });
  return element(
    'li',
    'message',
    avatar(message.author),
    element('div', '', element('b', '', message.author), time(message), text(message), ...given),
    element('div', 'picker', ...EMOJI.map((emoji) => button('', () => react(emoji), emoji))),
  );
}

export function messageCard(message: Message, open: () => void): HTMLElement {
  const where = element('small', '', ` in #${message.room}`);
  const author = element('b', '', message.author);
  return element('li', '', button('card', open, author, where, text(message)));
}

export function rankingRow(name: string, count: number, most: number): HTMLElement {
  const bar = element('span', 'bar');
  bar.style.width = `${(100 * count) / most}%`;
  return element('li', '', element('span', '', name), element('small', '', `${count}`), bar);
}
