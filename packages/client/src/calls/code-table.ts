import { SojournError } from '@sojourn/serializer';
import { type Code, withVariant } from '@sojourn/serializer/internal';
import { type Control, type SharedLimits, Up } from '@sojourn/serializer/protocol';

interface Slot {
  readonly key: string;
  readonly handle: number;
  readonly length: number;
  lastRequest: number;
}

/** Which code the server of one connection knows, and by which handle. */
export class CodeTable {
  readonly #limits: SharedLimits;
  readonly #emit: (message: Control) => void;
  readonly #slots = new Map<string, Slot>();
  readonly #freeHandles: number[] = [];
  #length = 0;

  constructor(limits: SharedLimits, emit: (message: Control) => void) {
    this.#limits = limits;
    this.#emit = emit;
  }

  /** Defines `code` if need be, but never in place of other code of the same request. */
  handleOf(code: Code, requestId: number): number {
    const key = withVariant(code.id, code);
    const slot = this.#slots.get(key) ?? this.#define(key, code, requestId);
    slot.lastRequest = requestId;
    return slot.handle;
  }

  #define(key: string, { id, source, names }: Code, requestId: number): Slot {
    const { codeHandles, codeBytes } = this.#limits;
    while (this.#slots.size >= codeHandles || this.#length + source.length > codeBytes) {
      this.#forgetOldest(requestId);
    }
    const handle = this.#freeHandles.pop() ?? this.#slots.size;
    const slot = { key, handle, length: source.length, lastRequest: requestId };
    this.#slots.set(key, slot);
    this.#length += slot.length;
    this.#emit([Up.Define, handle, id, source, [...names]]);
    return slot;
  }

  // A search on each miss is cheaper than keeping the slots in order on each hit.
  #forgetOldest(requestId: number): void {
    let oldest: Slot | undefined;
    for (const slot of this.#slots.values()) {
      if (slot.lastRequest < (oldest?.lastRequest ?? requestId)) oldest = slot;
    }
    if (!oldest) {
      const { codeHandles, codeBytes } = this.#limits;
      throw new SojournError(
        'TOO_LARGE',
        `The functions of this call are past the limit codeHandles (${codeHandles}) or ` +
          `codeBytes (${codeBytes}).`,
      );
    }
    this.#slots.delete(oldest.key);
    this.#freeHandles.push(oldest.handle);
    this.#length -= oldest.length;
    this.#emit([Up.Forget, oldest.handle]);
  }
}
