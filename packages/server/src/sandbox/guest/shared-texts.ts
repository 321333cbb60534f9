const MAX_LENGTH = 32;
const MAX_FIELDS = 64;
const MAX_TEXTS = 1024;

/**
 * Lets rows share one copy of a text that recurs in a field, such as a country or a status. That
 * saves memory, and a scan that compares or groups by the field finds it in the processor's cache.
 */
export class SharedTexts {
  /** Null for a field that turned out to have too many different texts. */
  readonly #fields = new Map<string, Map<string, string> | null>();

  /** The copy that is kept already, if there is one. */
  share(field: string, text: string): string | undefined {
    let texts = this.#fields.get(field);
    if (texts === null || text.length > MAX_LENGTH) return undefined;
    if (texts === undefined) {
      if (this.#fields.size === MAX_FIELDS) return undefined;
      texts = new Map();
      this.#fields.set(field, texts);
    }
    const known = texts.get(text);
    if (known === undefined && texts.set(text, text).size > MAX_TEXTS)
      this.#fields.set(field, null);
    return known;
  }
}
