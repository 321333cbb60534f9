#!/usr/bin/env node
import { existsSync } from 'node:fs';

const main = import.meta.resolve('@sojourn/server/cli');
if (existsSync(new URL(main))) await import(main);
else {
  console.error(
    'error: Sojourn was not built. In a checkout, run `npm run build`. From git, install it ' +
      'without --ignore-scripts, or install the tarballs of `npm pack --workspaces`.',
  );
  process.exitCode = 1;
}
