import type { CellType, Converters } from './cell-types.js';

/** Digits and the marks that go with them in numbers and dates, however those are written. */
const VALUE_LIKE = /^[+-]?[.,]?\d[\d\s.,:/+eETZ-]*$/;
/** After so many more cells that are unlike such a value than like one, a column is plainly text. */
const PLAINLY_TEXT = 100;

/** What inference asks of a cell beyond `--type`: that its value says all that its text did. */
const IS_FAITHFUL = {
  // A plus or a leading zero is the mark of a phone number or a code.
  number: (text) => !/^(\+|-?0\d)/.test(text),
  // "No" may be Norway, and 1 a number.
  boolean: (text) => /^(true|false)$/i.test(text),
  // A Date ends at milliseconds.
  date: (text) => !/\.\d{3}0*[1-9]/.test(text),
} satisfies Partial<Record<CellType, (text: string) => boolean>>;

type InferredType = keyof typeof IS_FAITHFUL;

const MISFIT = Symbol('misfit');
const refuse = (): never => {
  throw MISFIT;
};

/** Sees the cells of one column, and knows the type that takes them all and loses nothing. */
export class ColumnInference {
  readonly #converters: Converters;
  #types = Object.keys(IS_FAITHFUL) as InferredType[];
  #isBlank = true;
  #valueLikeLead = 0;
  #firstMisfit: { line: number; text: string } | undefined;

  constructor(converters: Converters) {
    this.#converters = converters;
  }

  get type(): InferredType | undefined {
    return this.#isBlank ? undefined : this.#types[0];
  }

  /** In a column where most cells are like numbers or dates, the first one that keeps it text. */
  get obstacle(): { line: number; text: string } | undefined {
    return this.#valueLikeLead > 0 ? this.#firstMisfit : undefined;
  }

  add(cell: string, line: number): void {
    if (this.#types.length === 0 && this.#valueLikeLead < -PLAINLY_TEXT) return;
    const text = cell.trim();
    if (text === '') return;
    this.#isBlank = false;
    this.#valueLikeLead += VALUE_LIKE.test(text) ? 1 : -1;
    this.#types = this.#types.filter((type) => this.#fits(type, text));
    if (this.#types.length === 0) this.#firstMisfit ??= { line, text };
  }

  #fits(type: InferredType, text: string): boolean {
    try {
      this.#converters[type](text, refuse);
      return IS_FAITHFUL[type](text);
    } catch (error) {
      if (error !== MISFIT) throw error;
      return false;
    }
  }
}
