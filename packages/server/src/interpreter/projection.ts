// The stages of a live query, on one entry.
import type { Projected, Projection } from '../model/entry-jobs.js';
import { covers } from '../model/index-range.js';
import { type Project, projectorOf } from '../semantics/stages/chain.js';
import type { CompiledVisitor } from './compiled-code.js';
import { ValueEvaluator } from './evaluator.js';
import { resolveFields, uniteFields } from './field-use.js';
import { KeyFunction } from './key-function.js';
import { StoredValue } from './stored-value.js';
import { mutations } from './values.js';
import { bind } from './visitors.js';

/** Values that were decoded for one live query, kept for the next while nothing changes them. By their fields. */
export type SharedRows = Map<string, Map<Uint8Array, StoredValue>>;

/** Stands for the projection of stages that only filter, which is the entry's own bytes. */
const THE_ENTRY = new Uint8Array(0);

/** A projection with its captures decoded. It serves until a run changes something. */
class BoundProjection {
  /** For a query that names an index: whether the entry is in its range. */
  readonly isInRange: ((bytes: Uint8Array, key: string) => boolean) | undefined;
  readonly project: Project;
  /** Of the entry's value, or undefined for all. `fieldsId` is equal for equal fields. */
  readonly fields: readonly string[] | undefined = [];
  readonly fieldsId: string;

  constructor({ stages: all, numbers, copiesRows }: Projection<CompiledVisitor>) {
    const [first] = all;
    const stages = first?.kind === 'indexed' ? all.slice(1) : all;
    if (first?.kind === 'indexed') {
      const keyFunction = new KeyFunction(first.visitor, first.multi);
      this.isInRange = (bytes, key) =>
        keyFunction
          .indexKeysOf(bytes, key)
          .indexKeys.some((indexKey) => covers(first.indexKeys, indexKey));
    }
    // Only the visitors up to the first `map` or `flatMap` see the entry itself.
    const end = stages.findIndex(({ kind }) => kind !== 'filter');
    const visitors = stages.flatMap((stage) => ('visitor' in stage ? stage.visitor : []));
    for (const visitor of end === -1
      ? visitors.concat(numbers?.of ?? [])
      : visitors.slice(0, end + 1))
      this.fields = uniteFields(
        this.fields,
        resolveFields(visitor.code.fieldUse, bind(visitor).outer.slots),
      );
    this.fieldsId = JSON.stringify(this.fields ?? null);
    const evaluator = new ValueEvaluator(end === -1 ? () => THE_ENTRY : undefined);
    this.project = projectorOf(evaluator, { stages, numbers, copiesRows });
  }
}

export class Projector {
  readonly #projection: Projection<CompiledVisitor>;
  #bound: BoundProjection | undefined;

  constructor(projection: Projection<CompiledVisitor>) {
    this.#projection = projection;
  }

  /** Throws if it gives up, and also if a stage throws: the sandbox then words the error. */
  project(bytes: Uint8Array, key: string, shared: SharedRows): Projected {
    const bound = this.#bound ?? new BoundProjection(this.#projection);
    this.#bound = bound;
    if (bound.isInRange?.(bytes, key) === false) return null;
    const rows = shared.get(bound.fieldsId) ?? new Map<Uint8Array, StoredValue>();
    shared.set(bound.fieldsId, rows);
    const row = rows.get(bytes) ?? new StoredValue(bytes, bound.fields);
    const mutationsBefore = mutations.count;
    try {
      const projected = bound.project(row.value, key);
      if (projected !== THE_ENTRY) return projected;
      return mutations.count === mutationsBefore ? bytes : row.encode();
    } finally {
      if (mutations.count === mutationsBefore) rows.set(bytes, row);
      else {
        this.#bound = undefined;
        rows.delete(bytes);
      }
    }
  }
}
