import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { build } from 'esbuild';

const packages =
  process.argv.length > 2 ? process.argv.slice(2) : ['serializer', 'client', 'server'];
for (const name of packages) {
  execFileSync('npx', ['tsc', '-p', `packages/${name}`], { stdio: 'inherit' });
}

// The guest runs in a context with no module loader, so it is one script.
const guest = 'packages/server/src/sandbox/guest/main.ts';
if (packages.includes('server') && existsSync(guest)) {
  await build({
    entryPoints: [guest],
    outfile: 'packages/server/dist/sandbox/guest.bundle.js',
    bundle: true,
    format: 'iife',
    globalName: 'guest',
    platform: 'neutral',
    mainFields: ['module', 'main'],
    target: 'node20',
    banner: { js: "'use strict';" },
  });
}
