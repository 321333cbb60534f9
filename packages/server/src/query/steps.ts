// Long reads go in steps, and hand each step's rows to a callback. If they yielded the rows, every
// suspended function on the way to the socket would keep a page alive while the client is paused.
import type { Semaphore } from '../base/semaphore.js';
import type { Range } from '../model/key-range.js';
import type { Rows, Snapshot } from '../store/store.js';
import type { QueryServices } from './query.js';
import type { ResponseStream } from './requester.js';
import { RowReader, restOf } from './row-reader.js';

/** Does one step each time that it is asked for its next value, and no work in between. */
export type ReadSteps = AsyncGenerator<undefined, void, undefined>;

export async function finish(steps: ReadSteps): Promise<void> {
  while (!(await steps.next()).done);
}

/**
 * Does `step` in one of the `turns`, while the stream has room. The room is checked again in the turn,
 * or a connection's thousands of streams would each add a page to an outbox that one has filled.
 */
export async function withRoom<Result>(
  stream: ResponseStream | undefined,
  turns: Semaphore,
  step: () => Promise<Result>,
): Promise<Result> {
  if (stream === undefined) return turns.hold(step);
  for (;;) {
    await stream.room();
    const taken = await turns.hold(async () => stream.hasRoom && { result: await step() });
    if (taken) return taken.result;
  }
}

/** Gives `take` the entries of a range, a page in each step. */
export async function* scanSteps(
  { idleReads }: QueryServices,
  source: Snapshot,
  range: Range,
  stream: ResponseStream,
  take: (rows: Rows) => void,
): ReadSteps {
  const reader = new RowReader((rest) => source.scan(restOf(range, rest), rest?.rows));
  const step = async (): Promise<boolean> => {
    idleReads.delete(reader);
    const rows = await reader.next();
    if (rows === undefined) return false;
    take(rows);
    idleReads.add(reader);
    return true;
  };
  try {
    while (await withRoom(stream, stream.quota.reads, step)) yield;
  } finally {
    idleReads.delete(reader);
    reader.release();
  }
}
