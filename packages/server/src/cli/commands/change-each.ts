// `query --update` and `query --delete`.
import { closure, type EachProgress } from '@sojourn/client';
import { blankAmong } from '@sojourn/client/internal';
import { packVisitor } from '@sojourn/serializer/internal';
import { quote } from '../../base/escape.js';
import { analyze } from '../../code/analysis.js';
import { refuseLostAssignment } from '../../code/slips.js';
import type { CodeText } from '../../model/visitor.js';
import { slipOf } from '../../semantics/update-result.js';
import { withClient } from '../connection.js';
import { CommandError, Exit } from '../failure.js';
import { Functions, type TextFunction } from '../functions.js';
import { note, Printer } from '../output/printer.js';
import { withProgress } from '../output/progress.js';
import { type AnyQuery, type PipelineOptions, pipelineOf, type StageFlag } from '../pipeline.js';
import { stopSignal } from '../signals.js';
import { counted } from '../units.js';

export interface ChangeOptions extends PipelineOptions {
  update?: string;
  delete?: boolean;
  dryRun?: boolean;
}

const PREVIEWED = 5;

function entries(count: number): string {
  return counted(count, 'entry', 'entries');
}

/** `updater` as a stage that changes nothing. Where the real change would be refused, it throws a `slip`. */
function asStage(updater: TextFunction): (value: unknown, key: string) => unknown {
  const update: (value: unknown, key: string) => unknown = updater;
  const analysis = analyze(packVisitor(updater, undefined).codes[0] as CodeText);
  refuseLostAssignment(analysis);
  const traits = analysis.asUpdater;
  return closure(
    (value: unknown, key: string) => {
      const textOf = (each: unknown): string =>
        JSON.stringify(each, (_, part) => {
          if (typeof part === 'bigint') return `${part}`;
          return part instanceof Map || part instanceof Set ? [...part] : part;
        });
      const copy = structuredClone(value);
      const returned = update(copy, key);
      const slip = slipOf(traits, copy, returned, () => textOf(copy) !== textOf(value));
      if (slip !== undefined) throw Object.assign(new TypeError(slip), { slip: key });
      return returned === undefined ? copy : returned;
    },
    { update, slipOf, traits },
  );
}

/** The server's message would show the source of `asStage`, which the user never wrote. */
function rethrowSlip(error: unknown): never {
  const { slip, message } = ((error as Error).cause ?? {}) as { slip?: string; message?: string };
  throw slip === undefined ? error : new CommandError(`For the key ${quote(slip)}: ${message}`);
}

/** Runs the function on every entry, so that what would throw does so now. */
async function preview(
  query: AnyQuery,
  updater: TextFunction | undefined,
  printer: Printer,
): Promise<void> {
  const results = updater ? query.map(asStage(updater)) : query;
  const matched = await results.count().catch(rethrowSlip);
  const first = await results.limit(PREVIEWED).entries();
  await printer.rows(first.map(([key, value]) => ({ key, value })));
  const shown = matched > first.length ? ` The first ${first.length} are shown.` : '';
  note(
    `${entries(matched)} would be ${updater ? 'updated' : 'deleted'}.${shown} Nothing was changed.`,
  );
}

export function changeEach(
  map: string,
  stages: StageFlag[],
  options: ChangeOptions,
): Promise<void> {
  const printer = new Printer(options);
  const other = stages.find(({ name }) => name !== 'filter');
  if (other)
    throw new CommandError(
      `--update and --delete go only with --filter, not with --${other.name}.`,
    );
  const { range, over } = pipelineOf(stages, options);
  // The client refuses these too, but a dry run makes no bulk change.
  const blank = blankAmong(range);
  if (blank)
    throw new CommandError(
      `--${blank}, so it selects every entry. If you mean that, leave it out.`,
    );
  const updater =
    options.update === undefined
      ? undefined
      : new Functions(options).from(options.update, '--update');
  return withClient(options, async (db) => {
    const query = over(db.map(map));
    if (options.dryRun) return preview(query, updater, printer);
    let progress: EachProgress = { examined: 0, changed: 0, lastKey: undefined };
    const controller = new AbortController();
    void stopSignal().then(() => controller.abort());
    const onProgress = (next: EachProgress): void => {
      progress = next;
    };
    const settings = { signal: controller.signal, onProgress };
    const done = updater ? 'Updated' : 'Deleted';
    const changed = await withProgress(
      () => `${done} ${entries(progress.changed)} of ${progress.examined} so far`,
      () => (updater ? query.updateEach(updater, settings) : query.deleteEach(settings)),
    ).catch((error: unknown) => {
      if (error !== controller.signal.reason) throw error;
      const place =
        progress.lastKey === undefined ? '' : `, up to the key ${JSON.stringify(progress.lastKey)}`;
      throw new CommandError(`Stopped. ${done} ${entries(progress.changed)}${place}.`, Exit.Failed);
    });
    await printer.value({ changed }, () => `${done} ${entries(changed)}.`);
  });
}
