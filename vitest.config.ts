import { configDefaults, defineConfig } from 'vitest/config';

// A visitor runs in its client's zone and language, so the tests must not take those of the machine.
Object.assign(process.env, { TZ: 'UTC', LC_ALL: 'C' });

/** These are heavy on the disk. `npm run test:storage` runs them, and `npm test` stays short. */
export const STORAGE_TESTS = [
  'packages/server/test/{full-disk,large-work}.test.ts',
  'packages/server/test/store/damage.test.ts',
];

/** These keep both cores busy for long, or wait for tokens to expire. `npm run test:stress` runs them. */
export const STRESS_TESTS = [
  'packages/server/test/{crowds,faults,guards,memory,runaways}.test.ts',
  'packages/server/test/indexes/{indexes,twins}.test.ts',
  'packages/server/test/rules/{facts-races,model,races,sign-in,two-worlds}.test.ts',
  'packages/server/test/triggers/{faults,model,timers}.test.ts',
  'packages/client/test/{paging,slow-link}.test.ts',
];

/** These run compilers, bundlers and other runtimes. `npm run test:tools` runs them. */
export const TOOL_TESTS = ['packages/*/test/tools/*.test.ts'];

/** These start whole programs, many times. `npm run test:programs` runs them. */
export const PROGRAM_TESTS = [
  'packages/server/test/cli/{backup,careful,check,commands,confine,everyday,import,serve,triggers}.test.ts',
  'packages/server/test/{operations,processes}.test.ts',
  'examples/*/test/*.test.ts',
];

export default defineConfig({
  test: {
    include: ['packages/*/test/**/*.test.ts'],
    exclude: [
      ...configDefaults.exclude,
      ...STORAGE_TESTS,
      ...STRESS_TESTS,
      ...TOOL_TESTS,
      ...PROGRAM_TESTS,
    ],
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
