import { SojournError } from '@sojourn/serializer/runtime';
import { unreachable } from '../../base/invariant.js';
import type { Projected, Projection } from '../../model/entry-jobs.js';
import { covers } from '../../model/index-range.js';
import type { Stage } from '../../model/stages.js';
import { current } from '../ambient.js';
import { inspect } from '../format.js';
import type { Evaluator, Push } from './evaluator.js';
import { Interner } from './interner.js';

/** Any stage but `sort` and `group`, in front of `next`. */
export function chainStage<V>(evaluator: Evaluator<V>, stage: Stage<V>, next: Push): Push {
  switch (stage.kind) {
    case 'distinct':
      return distinct(evaluator, next);
    case 'skip':
      return skip(stage.count, next);
    case 'limit':
      return limit(stage.count, next);
    case 'filter':
    case 'map':
    case 'flatMap':
      return visiting(stage.kind, evaluator.build(stage.visitor), next);
    case 'indexed': {
      const indexKeysOf = evaluator.indexKeySource(stage.visitor, stage.multi);
      const isCovered = (indexKey: string): boolean => covers(stage.indexKeys, indexKey);
      return (value, key) => !indexKeysOf(value, key).some(isCovered) || next(value, key);
    }
    case 'sort':
    case 'group':
      throw new TypeError('This stage needs all its elements first.');
    default:
      return unreachable(stage);
  }
}

function visiting(
  kind: 'filter' | 'map' | 'flatMap',
  visit: (element: unknown, key: string) => unknown,
  next: Push,
): Push {
  const serial = current.serial;
  if (kind === 'filter') {
    return (element, key) => {
      current.serial = serial;
      return visit(element, key) ? next(element, key) : true;
    };
  }
  return (element, key) => {
    current.serial = serial;
    const outputs = visit(element, key);
    if (kind === 'map' || !Array.isArray(outputs)) return next(outputs, key);
    return outputs.every((output) => next(output, key));
  };
}

function skip(count: number, next: Push): Push {
  let left = count;
  return (element, key) => left-- > 0 || next(element, key);
}

function limit(count: number, next: Push): Push {
  let left = count;
  return (element, key) => left-- > 0 && next(element, key) && left > 0;
}

function distinct<V>(evaluator: Evaluator<V>, next: Push): Push {
  const interner = new Interner(evaluator);
  const seen = new Set<unknown>();
  return (element, key) => {
    const before = seen.size;
    return seen.add(interner.intern(element)).size === before || next(element, key);
  };
}

/** Gives `visitor`'s number for an element. */
export function numberSource<V>(
  evaluator: Evaluator<V>,
  visitor: V,
): (element: unknown, key: string) => number {
  const visit = evaluator.build(visitor);
  const serial = current.serial;
  return (element, key) => {
    current.serial = serial;
    const number = visit(element, key);
    if (typeof number === 'number') return number;
    throw new SojournError(
      'INVALID_ARGUMENT',
      `The function must return a number, and returned ${inspect(number, 2)}. ` +
        (typeof number === 'bigint'
          ? 'It is a bigint: convert it with Number(), or for an exact total use reduce((sum, x) => sum + x, 0n).'
          : number instanceof Date
            ? 'It is a date: give its time, as in (x) => +x.at, and make a Date of the result.'
            : 'Filter such entries out first, or give a default with ??.'),
    );
  };
}

/** Gives the elements that stages of `filter`, `map` and `flatMap` make of one entry. */
export function elementSource<V>(
  evaluator: Evaluator<V>,
  stages: readonly Stage<V>[],
): (value: unknown, key: string) => unknown[] {
  let elements: unknown[] = [];
  const collect: Push = (element) => elements.push(element) > 0;
  const push = stages.reduceRight((next, stage) => chainStage(evaluator, stage, next), collect);
  return (value, key) => {
    elements = [];
    push(value, key);
    return elements;
  };
}

/** Tells whether a stored entry passes stages that only filter. */
export function entryTest<V>(
  evaluator: Evaluator<V>,
  stages: readonly Stage<V>[],
): (bytes: Uint8Array, key: string) => boolean {
  const elementsOf = elementSource(evaluator, stages);
  return (bytes, key) => elementsOf(evaluator.decode(bytes), key).length > 0;
}

/** Gives what a subscriber sees of one entry, or null if it does not match. */
export function projectionSource<V>(
  evaluator: Evaluator<V>,
  stages: readonly Stage<V>[],
): (value: unknown, key: string) => Uint8Array | null {
  const elementsOf = elementSource(evaluator, stages);
  const many = stages.some(({ kind }) => kind === 'flatMap');
  return (value, key) => {
    const elements = elementsOf(value, key);
    return elements.length === 0 ? null : evaluator.encode(many ? elements : elements[0], 'result');
  };
}

export type Project = (value: unknown, key: string) => Projected;

/** Gives what a live query wants of one entry. */
export function projectorOf<V>(
  evaluator: Evaluator<V>,
  { stages, numbers }: Projection<V>,
): Project {
  if (numbers === null) return projectionSource(evaluator, stages);
  const elementsOf = elementSource(evaluator, stages);
  const numberOf = numbers.of === null ? () => 0 : numberSource(evaluator, numbers.of);
  return (value, key) => {
    const elements = elementsOf(value, key);
    return elements.length === 0 ? null : elements.map((element) => numberOf(element, key));
  };
}
