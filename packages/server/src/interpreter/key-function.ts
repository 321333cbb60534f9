// An index's function, on one entry.
import { type EntryIndexKeys, IRREGULAR, indexKeysOf } from '../model/index-key.js';
import { nested, SILENT } from '../semantics/ambient.js';
import { giveUp, isCertainTypeError, spend } from './budget.js';
import type { CompiledVisitor } from './compiled-code.js';
import type { Lambda } from './evaluate/functions.js';
import { resolveFields } from './field-use.js';
import { decodeToRead } from './stored-value.js';
import { mayCatch } from './tree.js';
import { mutations, primitive, Thrown } from './values.js';
import { bind, isInterpretable } from './visitors.js';

function spendOnEncoding(value: unknown): void {
  spend(typeof value === 'string' || value instanceof Uint8Array ? 10 + value.length : 30);
  if (typeof value === 'bigint') primitive(value);
  if (Array.isArray(value)) value.forEach(spendOnEncoding);
}

export class KeyFunction {
  readonly #visitor: CompiledVisitor;
  readonly #multi: boolean;
  readonly #isInterpretable: boolean;
  readonly #mayCatch: boolean;
  #bound: { readonly visit: Lambda; readonly fields: readonly string[] | undefined } | undefined;

  constructor(visitor: CompiledVisitor, multi: boolean) {
    this.#visitor = visitor;
    this.#multi = multi;
    this.#isInterpretable = isInterpretable(visitor);
    this.#mayCatch = visitor.codes.some(({ program }) => mayCatch(program));
  }

  /** Only during a run, on whose budget it draws. It gives what the sandbox would, or gives up. */
  indexKeysOf(bytes: Uint8Array, key: string): EntryIndexKeys {
    if (!this.#isInterpretable) giveUp('operation');
    const mutationsBefore = mutations.count;
    try {
      const { visit, fields } = this.#bound ?? this.#bind();
      const result = nested(SILENT, () => visit.call([decodeToRead(bytes, fields), key]));
      spendOnEncoding(result);
      return indexKeysOf(result, this.#multi);
    } catch (thrown) {
      const wouldThrow = isCertainTypeError(thrown) && !this.#mayCatch;
      if (wouldThrow || thrown instanceof Thrown) return { indexKeys: [IRREGULAR], fault: 'threw' };
      throw thrown;
    } finally {
      // It may have changed its captures.
      if (mutations.count !== mutationsBefore) this.#bound = undefined;
    }
  }

  #bind(): { visit: Lambda; fields: readonly string[] | undefined } {
    const visit = bind(this.#visitor);
    this.#bound = { visit, fields: resolveFields(this.#visitor.code.fieldUse, visit.outer.slots) };
    return this.#bound;
  }
}
