import { withClient } from '../connection.js';
import type { StageFlag } from '../grammar/queries.js';
import { Printer } from '../output/printer.js';
import type { Row } from '../output/table.js';
import { type PipelineOptions, pipelineOf } from '../pipeline.js';

async function* rowsOf(elements: AsyncIterable<unknown>): AsyncGenerator<Row> {
  for await (const value of elements) yield { value };
}

export function query(
  map: string,
  stages: StageFlag[],
  options: PipelineOptions & { keys?: boolean },
): Promise<void> {
  const printer = new Printer(options);
  const { over, terminal } = pipelineOf(stages, options);
  return withClient(options, async (db) => {
    const elements = over(db.map(map));
    if (options.keys) return printer.rows(elements.map((value, key) => ({ key, value })));
    if (!terminal) return printer.rows(rowsOf(elements));
    const result = await terminal(elements);
    if (!(result instanceof Map)) return printer.value(result);
    return printer.rows(Array.from(result, ([group, value]) => ({ value: { group, value } })));
  });
}
