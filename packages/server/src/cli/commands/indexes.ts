import type { IndexProgress } from '@sojourn/client';
import { quote } from '../../base/escape.js';
import { type ClientOptions, withClient } from '../connection.js';
import { Functions, type VisitorOptions } from '../functions.js';
import { Printer } from '../output/printer.js';
import { withProgress } from '../output/progress.js';
import { counted } from '../units.js';

/** Shows how far `build` has come. */
export function withBuildProgress(
  name: string,
  build: (onProgress: (progress: IndexProgress) => void) => Promise<void>,
): Promise<void> {
  let shown = '';
  return withProgress(
    () => `Building ${quote(name)}${shown}`,
    () =>
      build(({ done, total }) => {
        shown = `: ${Math.floor((100 * done) / Math.max(1, total))}% of ${counted(total, 'entry', 'entries')}`;
      }),
  );
}

export async function list(map: string, options: ClientOptions): Promise<void> {
  const indexes = await withClient(options, (db) => db.map(map).indexes());
  await new Printer(options).rows(indexes.map((value) => ({ value })));
}

export async function create(
  map: string,
  name: string,
  text: string,
  options: VisitorOptions & { unique?: boolean; multi?: boolean },
): Promise<void> {
  const keyOf = new Functions(options).from(text, 'the function');
  const { unique, multi } = options;
  await withClient(options, (db) =>
    withBuildProgress(name, (onProgress) =>
      db.map(map).createIndex(name, keyOf, { unique, multi, onProgress }),
    ),
  );
  await new Printer(options).value(
    { name, ready: true },
    () => `The index ${quote(name)} is ready.`,
  );
}

export async function drop(map: string, name: string, options: ClientOptions): Promise<void> {
  const dropped = await withClient(options, (db) => db.map(map).dropIndex(name));
  await new Printer(options).value(dropped, () => (dropped ? 'Dropped.' : 'No such index.'));
}
