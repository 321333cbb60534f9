import type { Stage } from '@sojourn/serializer/protocol';
import type { Page, Sink } from '../jobs.js';
import { neededAfterSort } from '../needed.js';
import { current } from './ambient.js';
import { openRow } from './frozen.js';
import type { Span } from './resident.js';
import { decode, encode } from './runtime.js';
import { sliceIsOver } from './slice.js';
import { type Ranked, Sorter } from './sorter.js';
import { chainStage, type Push, projectionSource } from './stages.js';
import { collectorFor, encodeResult, tally } from './terminals.js';

/** Rows between two looks at the clock. */
const BLOCK = 256;
const STEP_OUTPUT_BYTES = 256 * 1024;
const ITEM_OVERHEAD = 16;

/** Stops to give the process back (`paused`), or for the next page (`hungry`). */
export type Run<Result = void> = Generator<'paused' | 'hungry', Result, Page | null>;

/** One query's stages and sink, as a chain that rows are pushed through. */
export class Pipeline {
  #items: unknown[] = [];
  #itemBytes = 0;
  readonly #head: Push;
  /** What is left to do after the last row, in order. */
  readonly #endings: (() => Run | undefined)[] = [];

  constructor(stages: readonly Stage[], sink: Sink) {
    if (sink[0] === 'rows') {
      const project = projectionSource(stages);
      this.#head = (value, key) => {
        const projection = project(value, key);
        return projection === null || this.#emit([key, projection], key.length + projection.length);
      };
      return;
    }
    const terminal = sink[0] === 'terminal' ? sink[1][0] : undefined;
    this.#head = stages.reduceRight((next: Push, stage, index) => {
      if (stage[0] !== 'sort') return chainStage(stage, next);
      const sorter = new Sorter(stage[1], neededAfterSort(stages.slice(index + 1), terminal));
      this.#endings.unshift(() => this.#drain(sorter, ({ element, key }) => next(element, key)));
      return sorter.push;
    }, this.#openSink(sink));
  }

  takeItems(): unknown[] {
    const items = this.#items;
    this.#items = [];
    this.#itemBytes = 0;
    return items;
  }

  *overSpans(spans: Span[], reverse: boolean, copy: boolean): Run {
    const head = this.#head;
    const opened: Push = (row, key) => head(openRow(row, copy), key);
    for (const span of reverse ? spans.reverse() : spans) {
      if (!(yield* this.#feed(span, reverse, copy || span.mixed ? opened : head))) break;
    }
    yield* this.#end();
  }

  *overPages(first: Page | null): Run {
    const head = this.#head;
    const decoded: Push = (bytes, key) => head(decode(bytes as Uint8Array), key);
    for (let page = first; page !== null && page[0].length > 0; page = yield 'hungry') {
      const [keys, rows] = page;
      const span = { keys, rows, mixed: false, from: 0, to: keys.length };
      if (!(yield* this.#feed(span, false, decoded))) break;
    }
    yield* this.#end();
  }

  #emit(item: unknown, bytes: number): true {
    this.#items.push(item);
    this.#itemBytes += bytes + ITEM_OVERHEAD;
    return true;
  }

  #openSink(sink: Sink): Push {
    const endWith = (item: () => unknown): void => {
      this.#endings.push(() => void this.#emit(item(), 0));
    };
    switch (sink[0]) {
      case 'terminal': {
        const { push, result } = collectorFor(sink[1]);
        endWith(() => encodeResult(result()));
        return push;
      }
      case 'tally': {
        const { push, result } = tally(sink[1]);
        endWith(() => result().state());
        return push;
      }
      case 'best': {
        const sorter = new Sorter(sink[1], sink[2]);
        const emit = ({ key, arrival }: Ranked): boolean => this.#emit([key, arrival], key.length);
        this.#endings.push(() => this.#drain(sorter, emit));
        return sorter.push;
      }
      default:
        return (element) => {
          const bytes = encode(element, 'element');
          return this.#emit(bytes, bytes.length);
        };
    }
  }

  /** Returns whether the chain wants more rows. */
  *#feed(span: Span, reverse: boolean, push: Push): Run<boolean> {
    for (let fed = 0; fed < span.to - span.from; ) {
      fed = this.#feedBlock(span, reverse, fed, push);
      if (fed < 0) return false;
      if (this.#itemBytes >= STEP_OUTPUT_BYTES || sliceIsOver()) yield 'paused';
    }
    return true;
  }

  /** Returns how many of the span's rows are fed now, or -1 if the chain wants no more. */
  #feedBlock({ keys, rows, from, to }: Span, reverse: boolean, start: number, push: Push): number {
    const end = Math.min(start + BLOCK, to - from);
    let fed = start;
    while (fed < end && this.#itemBytes < STEP_OUTPUT_BYTES) {
      const index = reverse ? to - 1 - fed : from + fed;
      const key = keys[index] as string;
      current.key = key;
      if (!push(rows[index], key)) return -1;
      fed++;
    }
    return fed;
  }

  *#drain(sorter: Sorter, take: (ranked: Ranked) => boolean): Run {
    const rows = yield* sorter.sorted();
    const span = { keys: rows.map(({ key }) => key), rows, mixed: false, from: 0, to: rows.length };
    yield* this.#feed(span, false, (ranked) => take(ranked as Ranked));
  }

  *#end(): Run {
    for (const ending of this.#endings) yield* ending() ?? [];
  }
}
