import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['packages/*/test/**/*.test.ts', 'examples/**/*.test.ts'],
    testTimeout: 60_000,
    hookTimeout: 60_000,
    maxWorkers: 2,
    // Starting a process and loading the packages for each file would add a fifth to the run.
    isolate: false,
    setupFiles: 'test/reset-modules.ts',
    // Loaded by Node itself, as users load them.
    server: { deps: { external: [/\/packages\/[^/]+\/dist\//] } },
  },
});
