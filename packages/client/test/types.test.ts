import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { root, TSC } from '../../../scripts/workspace.js';

test('types flow through calls, visitors and stages, and refuse what is wrong', () => {
  const project = 'packages/client/test/types';
  const { stdout, status } = spawnSync(process.execPath, [TSC, '-p', join(root, project)], {
    encoding: 'utf8',
  });
  expect({ stdout, status }).toEqual({ stdout: '', status: 0 });
});
