import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { root, TSC } from '../../../scripts/workspace.js';

test.each(['packages/client/test/types', 'examples'])('%s has no type errors', (project) => {
  const { stdout, status } = spawnSync(process.execPath, [TSC, '-p', join(root, project)], {
    encoding: 'utf8',
  });
  expect({ stdout, status }).toEqual({ stdout: '', status: 0 });
});
