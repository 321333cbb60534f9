import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.js';

export default defineConfig({
  test: {
    ...base.test,
    include: [
      'test/cluster/*.test.ts',
      'packages/client/test/{across-maps,everyday,maps,paging,queries,transactions,subscriptions,reconnection}.test.ts',
      'packages/server/test/faults.test.ts',
      'packages/server/test/rules/{cursors,facts,rules,triggers,two-worlds,two-worlds-triggers}.test.ts',
      'packages/server/test/triggers/*.test.ts',
      'packages/server/test/random-ids.test.ts',
      'packages/server/test/views/{generated,views}.test.ts',
      'packages/server/test/indexes/*.test.ts',
    ],
    exclude: [],
    globalSetup: 'test/cluster/setup.ts',
  },
});
