import type { Change, QueryResult } from '@sojourn/client';
import { escapeLine } from '../../base/escape.js';
import { withClient } from '../connection.js';
import { CommandError } from '../failure.js';
import { note, Printer } from '../output/printer.js';
import { toText } from '../output/text.js';
import { type AnyQuery, type PipelineOptions, pipelineOf, type StageFlag } from '../pipeline.js';
import { stopSignal } from '../signals.js';

type WatchOptions = PipelineOptions & { initial: boolean; after?: string };

const PER_KEY_STAGES = ['filter', 'map', 'flat-map'];

function describe({ type, key, value, previous }: Change<unknown>): string {
  const shown = toText(type === 'leave' ? previous : value, Infinity);
  return `${type.padEnd(6)}  ${escapeLine(key)}  ${shown}`;
}

/** Pulls one change at a time, so that a slow reader of the output slows the server's sending. */
async function printChanges(query: AnyQuery, options: WatchOptions): Promise<void> {
  const printer = new Printer(options);
  for await (const change of query.changes({ initial: options.initial, after: options.after })) {
    await printer.value(change, () => describe(change));
  }
}

function printResults(terminal: QueryResult<unknown>, options: WatchOptions): Promise<void> {
  const printer = new Printer(options);
  return new Promise((_, onError) => {
    terminal.watch((result) => printer.value(result), { onError }).catch(onError);
  });
}

export function watch(map: string, stages: StageFlag[], options: WatchOptions): Promise<void> {
  const { over, terminal } = pipelineOf(stages, options);
  const isPerKey = !terminal && stages.every(({ name }) => PER_KEY_STAGES.includes(name));
  if (!isPerKey && (options.after !== undefined || !options.initial)) {
    throw new CommandError('--after and --no-initial go only with --filter, --map and --flat-map.');
  }
  return withClient(options, async (db) => {
    const query = over(db.map(map));
    if (process.stderr.isTTY) note('Watching. Ctrl-C stops.');
    await Promise.race([
      stopSignal(),
      isPerKey
        ? printChanges(query, options)
        : printResults(terminal?.(query) ?? query.toArray(), options),
    ]);
  });
}
