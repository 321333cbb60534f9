import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

const demo = (env = process.env) =>
  promisify(execFile)(process.execPath, ['--import', 'tsx', 'examples/cluster/main.ts'], { env });

test('the demo hears on one server what is written on the other, across a failover', async () => {
  expect((await demo()).stdout.match(/^Heard.*/gm)).toEqual([
    'Heard on B: enter 1 (kettle).',
    'Heard on B: enter 2 (teapot).',
  ]);
});

test('without redis-server, it says how to install it', async () => {
  await expect(demo({ PATH: '' })).rejects.toMatchObject({
    code: 1,
    stderr: expect.stringContaining('apt-get install redis-server'),
  });
});
