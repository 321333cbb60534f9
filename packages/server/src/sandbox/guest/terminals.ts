import type { Terminal, WireVisitor } from '@sojourn/serializer/protocol';
import { SojournError } from '@sojourn/serializer/runtime';
import { ExactSum } from '../exact-sum.js';
import { current } from './ambient.js';
import { Interner } from './interner.js';
import { build, decode, encode, settings } from './runtime.js';
import { numberSource, type Push } from './stages.js';

export interface Collector<Result = unknown> {
  readonly push: Push;
  result(): Result;
}

export function encodeResult(result: unknown): Uint8Array {
  current.key = null;
  current.serial = -1;
  try {
    return encode(result, 'result');
  } catch (error) {
    if (!(error instanceof SojournError) || error.code !== 'TOO_LARGE') throw error;
    if (!error.message.includes('valueBytes')) throw error;
    throw new SojournError(
      'TOO_LARGE',
      `The result is past the limit valueBytes (${settings.valueBytes}). ` +
        'Read the query with `for await`, which streams it, or narrow it with map or limit.',
    );
  }
}

export function collectorFor(terminal: Terminal): Collector {
  switch (terminal[0]) {
    case 'toArray':
      return toArray();
    case 'first':
      return first();
    case 'count':
      return count();
    case 'sum':
    case 'average': {
      const kind = terminal[0];
      const { push, result } = tally(terminal[1]);
      return { push, result: () => result().result(kind) };
    }
    case 'min':
    case 'max':
      return extreme(terminal[1], Math[terminal[0]]);
    case 'reduce':
      return reduce(terminal[1], terminal[2]);
    case 'groupBy':
      return groupBy(terminal[1]);
    case 'groupReduce':
      return groupReduce(terminal[1], terminal[2], terminal[3]);
  }
}

/** Tries the result's size as it grows, to fail on the size limit before the memory limit. */
function sizeWatch(result: unknown): () => true {
  let added = 0;
  let nextCheck = 512;
  return () => {
    if (++added === nextCheck) {
      nextCheck *= 8;
      encodeResult(result);
    }
    return true;
  };
}

function toArray(): Collector {
  const elements: unknown[] = [];
  const grown = sizeWatch(elements);
  return { push: (element) => elements.push(element) > 0 && grown(), result: () => elements };
}

function first(): Collector {
  let found: unknown;
  const push: Push = (element) => {
    found = element;
    return false;
  };
  return { push, result: () => found };
}

function count(): Collector {
  let total = 0;
  return { push: () => ++total > 0, result: () => total };
}

export function tally(visitor: WireVisitor | null): Collector<ExactSum> {
  const numberOf = visitor === null ? () => 0 : numberSource(visitor);
  const sum = new ExactSum();
  const push: Push = (element, key) => {
    sum.add(numberOf(element, key));
    return true;
  };
  return { push, result: () => sum };
}

function extreme(visitor: WireVisitor, pick: (a: number, b: number) => number): Collector {
  const numberOf = numberSource(visitor);
  let best: number | undefined;
  const push: Push = (element, key) => {
    const number = numberOf(element, key);
    best = best === undefined ? number : pick(best, number);
    return true;
  };
  return { push, result: () => best };
}

function reduce(visitor: WireVisitor, initial: Uint8Array): Collector {
  const visit = build(visitor);
  const serial = current.serial;
  let accumulated = decode(initial);
  const push: Push = (element, key) => {
    current.serial = serial;
    accumulated = visit(accumulated, element, key);
    return true;
  };
  return { push, result: () => accumulated };
}

function groupSource(visitor: WireVisitor): (element: unknown, key: string) => unknown {
  const visit = build(visitor);
  const serial = current.serial;
  const interner = new Interner();
  return (element, key) => {
    current.serial = serial;
    return interner.intern(visit(element, key));
  };
}

function groupBy(keyOf: WireVisitor): Collector {
  const groupOf = groupSource(keyOf);
  const groups = new Map<unknown, unknown[]>();
  const grown = sizeWatch(groups);
  const push: Push = (element, key) => {
    const name = groupOf(element, key);
    const group = groups.get(name);
    if (group === undefined) groups.set(name, [element]);
    else group.push(element);
    return grown();
  };
  return { push, result: () => groups };
}

function groupReduce(keyOf: WireVisitor, reducer: WireVisitor, initial: Uint8Array): Collector {
  const groupOf = groupSource(keyOf);
  const visit = build(reducer);
  const serial = current.serial;
  // Boxed, so that an element costs one lookup.
  const groups = new Map<unknown, { accumulated: unknown }>();
  const push: Push = (element, key) => {
    const name = groupOf(element, key);
    let group = groups.get(name);
    if (group === undefined) {
      group = { accumulated: decode(initial) };
      groups.set(name, group);
    }
    current.serial = serial;
    group.accumulated = visit(group.accumulated, element, key);
    return true;
  };
  const result = () => new Map(Array.from(groups, ([name, group]) => [name, group.accumulated]));
  return { push, result };
}
