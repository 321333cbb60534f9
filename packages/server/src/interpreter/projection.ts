// The stages of a live query, on one entry.

import type { Projected, Projection } from '../model/entry-jobs.js';
import { covers } from '../model/index-range.js';
import type { IndexedStage } from '../model/stages.js';
import { giveUp, spend } from './budget.js';
import type { CompiledVisitor } from './compiled-code.js';
import type { Lambda } from './evaluate/functions.js';
import { resolveFields, uniteFields } from './field-use.js';
import { KeyFunction } from './key-function.js';
import { encode, StoredValue } from './stored-value.js';
import { mutations, number } from './values.js';
import { bind } from './visitors.js';

interface BoundStage {
  readonly kind: 'filter' | 'map' | 'flatMap';
  readonly visit: Lambda;
}

interface Bound {
  /** For a query that names an index: whether the entry is in its range. */
  readonly isIndexed: ((bytes: Uint8Array, key: string) => boolean) | undefined;
  readonly stages: readonly BoundStage[];
  readonly numberOf: Lambda | undefined;
  /** Of the entry's value, or undefined for all. `fieldsId` is equal for equal fields. */
  readonly fields: readonly string[] | undefined;
  readonly fieldsId: string;
}

/** Values that were decoded for one live query, kept for the next while nothing changes them. */
export class SharedRows {
  readonly #byFields = new Map<string, Map<Uint8Array, StoredValue>>();

  of(fieldsId: string): Map<Uint8Array, StoredValue> {
    const rows = this.#byFields.get(fieldsId) ?? new Map();
    this.#byFields.set(fieldsId, rows);
    return rows;
  }
}

export class Projector {
  readonly #projection: Projection<CompiledVisitor>;
  #bound: Bound | undefined;

  constructor(projection: Projection<CompiledVisitor>) {
    this.#projection = projection;
  }

  /** Throws if it gives up, and also if a stage throws: the sandbox then words the error. */
  project(bytes: Uint8Array, key: string, shared: SharedRows): Projected {
    const bound = this.#bound ?? this.#bind();
    if (bound.isIndexed?.(bytes, key) === false) return null;
    const rows = shared.of(bound.fieldsId);
    const row = rows.get(bytes) ?? new StoredValue(bytes, bound.fields);
    const mutationsBefore = mutations.count;
    try {
      const elements: unknown[] = [];
      push(bound.stages, 0, row.value, key, elements);
      if (elements.length === 0) return null;
      if (this.#projection.numbers !== null) {
        return elements.map((element) =>
          number(bound.numberOf ? bound.numberOf.call([element, key]) : 0),
        );
      }
      if (bound.stages.some(({ kind }) => kind === 'flatMap')) return encode(elements);
      if (bound.stages.some(({ kind }) => kind === 'map')) return encode(elements[0]);
      return mutations.count === mutationsBefore ? bytes : row.encode();
    } finally {
      const isIntact = mutations.count === mutationsBefore;
      this.#bound = isIntact ? bound : undefined;
      if (isIntact) rows.set(bytes, row);
      else rows.delete(bytes);
    }
  }

  #bind(): Bound {
    const { stages, numbers } = this.#projection;
    let fields: readonly string[] | undefined = [];
    let seesEntry = true;
    const bindVisitor = (visitor: CompiledVisitor): Lambda => {
      const visit = bind(visitor);
      const own = seesEntry ? resolveFields(visitor.code.fieldUse, visit.outer.slots) : [];
      fields = uniteFields(fields, own);
      return visit;
    };
    const [first] = stages;
    const isIndexed = first?.kind === 'indexed' ? rangeTest(first) : undefined;
    const boundStages = stages.slice(isIndexed ? 1 : 0).map((stage): BoundStage => {
      if (!('visitor' in stage) || stage.kind === 'sort' || stage.kind === 'indexed')
        return giveUp('operation');
      const visit = bindVisitor(stage.visitor);
      seesEntry &&= stage.kind === 'filter';
      return { kind: stage.kind, visit };
    });
    const numberOf = numbers?.of ? bindVisitor(numbers.of) : undefined;
    return {
      isIndexed,
      stages: boundStages,
      numberOf,
      fields,
      fieldsId: JSON.stringify(fields ?? null),
    };
  }
}

function rangeTest({ visitor, multi, tokens }: IndexedStage<CompiledVisitor>): Bound['isIndexed'] {
  const keyFunction = new KeyFunction(visitor, multi);
  return (bytes, key) =>
    keyFunction.tokensOf(bytes, key).tokens.some((token) => covers(tokens, token));
}

function push(
  stages: readonly BoundStage[],
  at: number,
  element: unknown,
  key: string,
  elements: unknown[],
): void {
  const stage = stages[at];
  if (stage === undefined) {
    elements.push(element);
    return;
  }
  const output = stage.visit.call([element, key]);
  if (stage.kind === 'filter') {
    if (output) push(stages, at + 1, element, key, elements);
  } else if (stage.kind === 'flatMap' && Array.isArray(output)) {
    spend(2 * output.length);
    output.forEach((each) => void push(stages, at + 1, each, key, elements));
  } else push(stages, at + 1, output, key, elements);
}
