// What a terminal obeys or hides: control codes, line separators, direction overrides, the
// byte-order mark and halves of surrogate pairs.
const UNSAFE = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}\ufeff]/gu;
const SHORT_FORMS: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

function escapeCharacter(character: string): string {
  return SHORT_FORMS[character] ?? `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** One line of inert text. The escapes are JSON's, so JSON stays JSON with the same meaning. */
export function escapeLine(text: string): string {
  return text.replace(UNSAFE, escapeCharacter);
}

/** Inert text that keeps its line breaks. */
export function escapeLines(text: string): string {
  return text.split('\n').map(escapeLine).join('\n');
}

/** A user's text as it appears inside a message. */
export function quote(text: string): string {
  return escapeLine(JSON.stringify(text.length > 80 ? `${text.slice(0, 79)}…` : text));
}
