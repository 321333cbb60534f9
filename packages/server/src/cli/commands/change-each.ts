// `query --update` and `query --delete`.
import { closure, type EachProgress } from '@sojourn/client';
import { packVisitor } from '@sojourn/serializer/internal';
import { analyze } from '../../code/analysis.js';
import { refuseLostAssignment } from '../../code/slips.js';
import { slipOf } from '../../sandbox/update-result.js';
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

/** Runs the function on every entry, so that what would throw does so now. */
async function preview(
  query: AnyQuery,
  updater: TextFunction | undefined,
  printer: Printer,
): Promise<void> {
  const update: ((value: unknown, key: string) => unknown) | undefined = updater;
  const [code] = updater ? packVisitor(updater, undefined).codes : [];
  const analysis = code && analyze(code);
  if (analysis) refuseLostAssignment(analysis);
  const { returnsItsChange = false, dropsFields = false } = analysis ?? {};
  const updated = closure(
    (value: unknown, key: string) => {
      const textOf = (each: unknown): string =>
        JSON.stringify(each, (_, part) =>
          typeof part === 'bigint'
            ? `${part}`
            : part instanceof Map || part instanceof Set
              ? [...part]
              : part,
        );
      const copy = structuredClone(value);
      const returned = update?.(copy, key);
      const hasChanged = (): boolean => textOf(copy) !== textOf(value);
      const slip = slipOf({ returnsItsChange, dropsFields }, copy, returned, hasChanged);
      if (slip !== undefined) throw new TypeError(slip);
      return returned === undefined ? copy : returned;
    },
    { update, slipOf, returnsItsChange, dropsFields },
  );
  const results = updater ? query.map(updated) : query;
  const [matched, first] = [await results.count(), await results.limit(PREVIEWED).entries()];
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
  // The client refuses these too, but a dry run makes no bulk change.
  if (options.prefix === '' || /^\s*\[\s*\]\s*$/.test(options.equals ?? '')) {
    const flag = options.prefix === '' ? '--prefix' : '--equals';
    throw new CommandError(
      `${flag} is empty, so it selects every entry. If you mean that, leave it out.`,
    );
  }
  const { over } = pipelineOf(stages, options);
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
