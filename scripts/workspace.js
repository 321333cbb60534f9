import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('..', import.meta.url));

/** In the order of their dependencies. */
export const PACKAGES = ['serializer', 'client', 'server'];

/** The command line of the compiler, for `node` to run. */
export const TSC = join(root, 'node_modules/typescript/bin/tsc');

/** The files at any depth under `folder`, relative to it and sorted; none if it is missing. */
export function filesUnder(folder) {
  if (!existsSync(folder)) return [];
  return readdirSync(folder, { recursive: true })
    .filter((name) => statSync(join(folder, name)).isFile())
    .sort();
}
