import { withClient } from '../connection.js';
import { CommandError } from '../failure.js';
import { Printer } from '../output/printer.js';
import type { Row } from '../output/table.js';
import { pipelineOf, type StageFlag } from '../pipeline.js';
import { type ChangeOptions, changeEach } from './change-each.js';

async function* rowsOf(elements: AsyncIterable<unknown>): AsyncGenerator<Row> {
  for await (const value of elements) yield { value };
}

export function query(
  map: string,
  stages: StageFlag[],
  options: ChangeOptions & { keys?: boolean; explain?: boolean },
): Promise<void> {
  if (options.update !== undefined || options.delete) return changeEach(map, stages, options);
  if (options.dryRun) throw new CommandError('--dry-run goes with --update or --delete.');
  const printer = new Printer(options);
  const { over, terminal } = pipelineOf(stages, options);
  return withClient(options, async (db) => {
    const elements = over(db.map(map));
    if (options.explain) return printer.value(await elements.explain());
    if (options.keys) return printer.rows(elements.map((value, key) => ({ key, value })));
    return terminal ? printer.value(await terminal(elements)) : printer.rows(rowsOf(elements));
  });
}
