import {
  closure,
  type IndexQueryOptions,
  type Query,
  type QueryOptions,
  type QueryResult,
  type SojournMap,
} from '@sojourn/client';
import { boundOf } from './bounds.js';
import { CommandError } from './failure.js';
import { Functions, type VisitorOptions } from './functions.js';

export type StageFlag =
  | { name: 'filter' | 'map' | 'flat-map' | 'sort' | 'sort-desc'; text: string }
  | { name: 'group-by'; text: string; collects?: true }
  | { name: 'skip' | 'limit'; count: number }
  | { name: 'distinct' };

export interface PipelineOptions extends VisitorOptions {
  prefix?: string;
  gte?: string;
  lt?: string;
  reverse?: boolean;
  index?: string;
  equals?: string;
  count?: boolean;
  sum?: string;
  average?: string;
  min?: string;
  max?: string;
}

export type AnyQuery = Query<unknown, boolean>;
type Step<Result> = (query: AnyQuery) => Result;

function stepOf(stage: StageFlag, functions: Functions, options: PipelineOptions): Step<AnyQuery> {
  const flag = `--${stage.name}`;
  if (stage.name === 'distinct') return (query) => query.distinct();
  if ('count' in stage) return (query) => query[stage.name](stage.count);
  if (stage.name === 'group-by')
    return groupingOf(stage.collects ? {} : options, stage.text, functions);
  if (stage.name === 'sort' || stage.name === 'sort-desc') {
    const compare = functions.comparison(stage.text, flag, stage.name === 'sort' ? 1 : -1);
    return (query) => query.sort(compare);
  }
  const visitor = functions.from(stage.text, flag);
  if (stage.name === 'filter') return (query) => query.filter(visitor);
  return stage.name === 'map' ? (query) => query.map(visitor) : (query) => query.flatMap(visitor);
}

function groupingOf(
  options: Pick<PipelineOptions, 'count' | 'sum'>,
  text: string,
  functions: Functions,
): Step<AnyQuery> {
  const keyOf = functions.from(text, '--group-by');
  if (options.count) return (query) => query.group(keyOf, (count: number) => count + 1, 0);
  if (options.sum === undefined) {
    const collect = (elements: unknown[], element: unknown): unknown[] => {
      elements.push(element);
      return elements;
    };
    return (query) => query.group(keyOf, collect, []);
  }
  const amountOf: (element: unknown, key: string) => unknown = functions.from(options.sum, '--sum');
  const add = closure(
    (sum: number, element: unknown, key: string) => {
      const amount = amountOf(element, key);
      if (typeof amount === 'number') return sum + amount;
      throw new TypeError(`--sum must give a number, not ${typeof amount}.`);
    },
    { amountOf },
  );
  return (query) => query.group(keyOf, add, 0);
}

function terminalOf(
  options: PipelineOptions,
  functions: Functions,
): Step<QueryResult<unknown>> | undefined {
  if (options.count) return (query) => query.count();
  for (const name of ['sum', 'average', 'min', 'max'] as const) {
    const text = options[name];
    if (text === undefined) continue;
    const numberOf = functions.from(text, `--${name}`);
    return (query) => query[name](numberOf);
  }
  return undefined;
}

function rangeOf({
  prefix,
  gte,
  lt,
  reverse,
  index,
  equals,
}: PipelineOptions): QueryOptions | IndexQueryOptions {
  if (index === undefined) {
    if (equals !== undefined) throw new CommandError('--equals needs --index.');
    const given = Object.entries({ prefix, gte, lt }).filter(([, text]) => text !== undefined);
    return { reverse, ...Object.fromEntries(given) };
  }
  const bounds = Object.entries({ equals, gte, lt }).flatMap(([name, text]) =>
    text === undefined ? [] : [[name, boundOf(text, `--${name}`)]],
  );
  return { index, reverse, ...Object.fromEntries(bounds) };
}

export interface Pipeline {
  readonly range: ReturnType<typeof rangeOf>;
  over(map: SojournMap<unknown>): AnyQuery;
  terminal: Step<QueryResult<unknown>> | undefined;
}

/** Checks every function at once, so that a mistake in one needs no server to show. */
export function pipelineOf(stages: StageFlag[], options: PipelineOptions): Pipeline {
  const functions = new Functions(options);
  const steps = stages.map((stage) => stepOf(stage, functions, options));
  const range = rangeOf(options);
  const isOfEachGroup = stages.some((stage) => stage.name === 'group-by' && !stage.collects);
  return {
    range,
    over: (map) => steps.reduce<AnyQuery>((query, step) => step(query), map.query(range)),
    terminal: isOfEachGroup ? undefined : terminalOf(options, functions),
  };
}
