import { SojournError } from '@sojourn/serializer/runtime';
import { unreachable } from '../../base/invariant.js';
import { ExactSum } from '../../model/exact-sum.js';
import type { Grouping, Terminal } from '../../model/stages.js';
import { current } from '../ambient.js';
import { numberSource } from './chain.js';
import type { Evaluator, Push } from './evaluator.js';
import { Interner } from './interner.js';

export interface Collector<Result = unknown> {
  readonly push: Push;
  result(): Result;
}

export function encodeResult<V>(evaluator: Evaluator<V>, result: unknown): Uint8Array {
  current.key = null;
  current.serial = -1;
  try {
    return evaluator.encode(result, 'result');
  } catch (error) {
    if (!(error instanceof SojournError) || error.code !== 'TOO_LARGE') throw error;
    if (!error.message.includes('valueBytes')) throw error;
    throw new SojournError(
      'TOO_LARGE',
      `The result is past the limit valueBytes (${evaluator.valueBytes}). ` +
        'Read the query with `for await`, which streams it, or in smaller pages, or narrow it with map or limit.',
    );
  }
}

export function collectorFor<V>(evaluator: Evaluator<V>, terminal: Terminal<V>): Collector {
  switch (terminal.kind) {
    case 'toArray':
      return toArray(evaluator, (element) => element);
    case 'entries':
      return toArray(evaluator, (element, key) => [key, element]);
    case 'first':
      return first();
    case 'count':
      return count();
    case 'sum':
    case 'average': {
      const { kind } = terminal;
      const { push, result } = exactSum(evaluator, terminal.visitor);
      return { push, result: () => result().result(kind) };
    }
    case 'min':
    case 'max':
      return extreme(evaluator, terminal.visitor, Math[terminal.kind]);
    case 'reduce':
      return reduce(evaluator, terminal.reducer, terminal.initial);
    case 'groupBy':
      return groupBy(evaluator, terminal.visitor);
    case 'groupReduce': {
      const { push, result } = reduceGroups(evaluator, terminal);
      return { push, result: () => new Map(result().map(({ group, value }) => [group, value])) };
    }
    default:
      return unreachable(terminal);
  }
}

/** Tries the result's size as it grows, to fail on the size limit before the memory limit. */
function sizeWatch<V>(evaluator: Evaluator<V>, result: unknown): () => true {
  let added = 0;
  let nextCheck = 512;
  return () => {
    if (++added === nextCheck) {
      nextCheck *= 8;
      encodeResult(evaluator, result);
    }
    return true;
  };
}

function toArray<V>(
  evaluator: Evaluator<V>,
  itemOf: (element: unknown, key: string) => unknown,
): Collector {
  const elements: unknown[] = [];
  const grown = sizeWatch(evaluator, elements);
  return {
    push: (element, key) => elements.push(itemOf(element, key)) > 0 && grown(),
    result: () => elements,
  };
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

export function exactSum<V>(evaluator: Evaluator<V>, visitor: V | null): Collector<ExactSum> {
  const numberOf = visitor === null ? () => 0 : numberSource(evaluator, visitor);
  const sum = new ExactSum();
  const push: Push = (element, key) => {
    sum.add(numberOf(element, key));
    return true;
  };
  return { push, result: () => sum };
}

function extreme<V>(
  evaluator: Evaluator<V>,
  visitor: V,
  pick: (a: number, b: number) => number,
): Collector {
  const numberOf = numberSource(evaluator, visitor);
  let best: number | undefined;
  const push: Push = (element, key) => {
    const number = numberOf(element, key);
    best = best === undefined ? number : pick(best, number);
    return true;
  };
  return { push, result: () => best };
}

function reduce<V>(evaluator: Evaluator<V>, visitor: V, initial: Uint8Array): Collector {
  const visit = evaluator.build(visitor);
  const serial = current.serial;
  let accumulated = evaluator.decode(initial);
  const push: Push = (element, key) => {
    current.serial = serial;
    accumulated = visit(accumulated, element, key);
    return true;
  };
  return { push, result: () => accumulated };
}

function groupSource<V>(
  evaluator: Evaluator<V>,
  visitor: V,
): (element: unknown, key: string) => unknown {
  const visit = evaluator.build(visitor);
  const serial = current.serial;
  const interner = new Interner(evaluator);
  return (element, key) => {
    current.serial = serial;
    return interner.intern(visit(element, key));
  };
}

function groupBy<V>(evaluator: Evaluator<V>, keyOf: V): Collector {
  const groupOf = groupSource(evaluator, keyOf);
  const groups = new Map<unknown, unknown[]>();
  const grown = sizeWatch(evaluator, groups);
  const push: Push = (element, key) => {
    const name = groupOf(element, key);
    const group = groups.get(name);
    if (group === undefined) groups.set(name, [element]);
    else group.push(element);
    return grown();
  };
  return { push, result: () => groups };
}

/** `key` is that of the group's first element. */
interface Group {
  readonly group: unknown;
  readonly key: string;
  value: unknown;
}

export function reduceGroups<V>(
  evaluator: Evaluator<V>,
  { keyOf, reducer, initial }: Grouping<V>,
): Collector<Group[]> {
  const groupOf = groupSource(evaluator, keyOf);
  const visit = evaluator.build(reducer);
  const serial = current.serial;
  const groups = new Map<unknown, Group>();
  const push: Push = (element, key) => {
    const name = groupOf(element, key);
    let group = groups.get(name);
    if (group === undefined) {
      group = { group: name, key, value: evaluator.decode(initial) };
      groups.set(name, group);
    }
    current.serial = serial;
    group.value = visit(group.value, element, key);
    return true;
  };
  return { push, result: () => [...groups.values()] };
}
