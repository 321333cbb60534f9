// Lets a query's pipeline run on the interpreter. Only during a run: whatever throws, the sandbox
// starts the query over.
import { Encoder } from '@sojourn/serializer/internal';
import { current } from '../semantics/ambient.js';
import type { Evaluator, Visit } from '../semantics/stages/evaluator.js';
import { giveUp, spend } from './budget.js';
import type { CompiledVisitor } from './compiled-code.js';
import { resolveFields, uniteFields } from './field-use.js';
import { KeyFunction } from './key-function.js';
import { canBeEmbedded, PLAIN_VALUE } from './record-layout.js';
import { limits } from './run.js';
import { decode, decodeToRead, encode } from './stored-value.js';
import { checkData, isObject, isRecord, mutations } from './values.js';
import { bind } from './visitors.js';

/** Levels around a row in a page's result. */
const RESULT_DEPTH = 3;

function pickFields(element: unknown, fields: readonly string[] | null): unknown {
  if (fields === null || !isRecord(element)) return element;
  return Object.fromEntries(Object.entries(element).filter(([name]) => fields.includes(name)));
}

/** For any stages: rows are decoded whole. */
export class ValueEvaluator implements Evaluator<CompiledVisitor> {
  readonly valueBytes = limits.valueBytes;
  readonly decode = decode;
  readonly encode: (value: unknown) => Uint8Array;
  readonly pick = pickFields;
  readonly spendOnWalk = checkData;
  readonly mustPause = (): boolean => false;

  constructor(encodeOutput = encode) {
    this.encode = encodeOutput;
  }

  build(visitor: CompiledVisitor): Visit {
    const visit = bind(visitor);
    current.serial = visitor.code.serial;
    return (...args) => {
      const output = visit.call(args);
      // The pipeline compares, converts and encodes it outside the budget.
      if (isObject(output)) checkData(output);
      return output;
    };
  }

  indexKeySource(
    keyOf: CompiledVisitor,
    multi: boolean,
  ): (value: unknown, key: string) => string[] {
    const keyFunction = new KeyFunction(keyOf, multi);
    return (value, key) => keyFunction.indexKeysOf(encode(value), key).indexKeys;
  }
}

class Row {
  readonly bytes: Uint8Array;
  value: unknown;

  constructor(bytes: Uint8Array) {
    this.bytes = bytes;
  }
}

function addRowBytes(total: number, part: unknown): number {
  return total + (part instanceof Row ? part.bytes.length : 0);
}

/** For stages that only choose and order entries: it decodes the fields that they read, and copies the bytes. */
export class RowEvaluator implements Evaluator<CompiledVisitor> {
  readonly valueBytes = limits.valueBytes;
  readonly mustPause = (): boolean => false;
  #fields: readonly string[] | undefined = [];

  readonly decode = (bytes: Uint8Array): Row => new Row(bytes);

  readonly encode = (result: unknown): Uint8Array => {
    if (result instanceof Row) return result.bytes;
    const encoder = new Encoder('result', limits, () => undefined);
    const { writer } = encoder;
    const write = (part: unknown): void => {
      spend(4);
      if (part instanceof Row) {
        if (!canBeEmbedded(part.bytes, limits.nesting - RESULT_DEPTH)) giveUp('value');
        spend(part.bytes.length >> 5);
        writer.raw(part.bytes, 1);
      } else if (Array.isArray(part)) {
        if (part[0] instanceof Row) writer.reserve(part.reduce(addRowBytes, 8));
        writer.arrayHeader(part.length);
        part.forEach(write);
      } else if (isRecord(part)) {
        writer.mapHeader(Object.keys(part).length);
        for (const field of Object.entries(part)) field.forEach(write);
      } else encoder.value(part, 0);
    };
    writer.byte(PLAIN_VALUE);
    write(result);
    return writer.finish();
  };

  /** A comparator is given two rows, and anything else a row and its key. */
  build(visitor: CompiledVisitor): Visit {
    const visit = bind(visitor);
    const { fieldUse, secondFieldUse, serial } = visitor.code;
    const [first, second] = [fieldUse, secondFieldUse].map((use) =>
      resolveFields(use, visit.outer.slots),
    );
    this.#fields = uniteFields(this.#fields, uniteFields(first, second ?? []));
    current.serial = serial;
    return (row, other) => {
      const mutationsBefore = mutations.count;
      if (other instanceof Row && second === undefined) giveUp('operation');
      const output = visit.call([
        this.#open(row as Row),
        other instanceof Row ? this.#open(other) : other,
      ]);
      if (mutations.count !== mutationsBefore) giveUp('operation');
      return isObject(output) && other instanceof Row ? giveUp('operation') : output;
    };
  }

  /** Its result goes through `encode` alone, so it is bytes too. */
  pick(element: unknown, fields: readonly string[] | null): unknown {
    const row = element instanceof Row ? element : giveUp('operation');
    return fields === null
      ? row
      : new Row(encode(pickFields(decodeToRead(row.bytes, fields), fields)));
  }

  indexKeySource(keyOf: CompiledVisitor, multi: boolean): (row: unknown, key: string) => string[] {
    const keyFunction = new KeyFunction(keyOf, multi);
    return (row, key) => keyFunction.indexKeysOf((row as Row).bytes, key).indexKeys;
  }

  #open(row: Row): unknown {
    row.value ??= decodeToRead(row.bytes, this.#fields);
    return row.value;
  }
}
