import type { Stage, WireVisitor } from '@sojourn/serializer/protocol';
import { SojournError } from '@sojourn/serializer/runtime';
import { current } from './ambient.js';
import { inspect } from './format.js';
import { Interner } from './interner.js';
import { build, encode } from './runtime.js';

/** Takes the next element. Returns false when it wants no more. */
export type Push = (element: unknown, key: string) => boolean;

/** Any stage but `sort`, in front of `next`. */
export function chainStage(stage: Stage, next: Push): Push {
  switch (stage[0]) {
    case 'distinct':
      return distinct(next);
    case 'skip':
      return skip(stage[1], next);
    case 'limit':
      return limit(stage[1], next);
    case 'filter':
      return filter(stage[1], next);
    case 'map':
      return map(stage[1], next);
    default:
      return flatMap(stage[1], next);
  }
}

function filter(visitor: WireVisitor, next: Push): Push {
  const visit = build(visitor);
  const serial = current.serial;
  return (element, key) => {
    current.serial = serial;
    return visit(element, key) ? next(element, key) : true;
  };
}

function map(visitor: WireVisitor, next: Push): Push {
  const visit = build(visitor);
  const serial = current.serial;
  return (element, key) => {
    current.serial = serial;
    return next(visit(element, key), key);
  };
}

function flatMap(visitor: WireVisitor, next: Push): Push {
  const visit = build(visitor);
  const serial = current.serial;
  return (element, key) => {
    current.serial = serial;
    const outputs = visit(element, key);
    if (!Array.isArray(outputs)) return next(outputs, key);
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

function distinct(next: Push): Push {
  const interner = new Interner();
  const seen = new Set<unknown>();
  return (element, key) => {
    const before = seen.size;
    return seen.add(interner.intern(element)).size === before || next(element, key);
  };
}

/** Gives `visitor`'s number for an element. */
export function numberSource(visitor: WireVisitor): (element: unknown, key: string) => number {
  const visit = build(visitor);
  const serial = current.serial;
  return (element, key) => {
    current.serial = serial;
    const number = visit(element, key);
    if (typeof number === 'number') return number;
    throw new SojournError(
      'INVALID_ARGUMENT',
      `The function must return a number, and returned ${inspect(number, 2)}. ` +
        'Filter such entries out first, or give a default with ??.',
    );
  };
}

/** Gives the elements that stages of `filter`, `map` and `flatMap` make of one entry. */
export function elementSource(
  stages: readonly Stage[],
): (value: unknown, key: string) => unknown[] {
  let elements: unknown[] = [];
  const collect: Push = (element) => elements.push(element) > 0;
  const push = stages.reduceRight((next, stage) => chainStage(stage, next), collect);
  return (value, key) => {
    elements = [];
    push(value, key);
    return elements;
  };
}

/** Gives what a subscriber sees of one entry, or null if it does not match. */
export function projectionSource(
  stages: readonly Stage[],
): (value: unknown, key: string) => Uint8Array | null {
  const elementsOf = elementSource(stages);
  const many = stages.some(([kind]) => kind === 'flatMap');
  return (value, key) => {
    const elements = elementsOf(value, key);
    return elements.length === 0 ? null : encode(many ? elements : elements[0], 'result');
  };
}
