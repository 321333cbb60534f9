import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.js';

export default defineConfig({
  test: {
    ...base.test,
    include: [
      'test/cluster/*.test.ts',
      'packages/client/test/{maps,queries,transactions,subscriptions,reconnection}.test.ts',
      'packages/server/test/faults.test.ts',
    ],
    globalSetup: 'test/cluster/setup.ts',
  },
});
