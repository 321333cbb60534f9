import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { owned } from '../../packages/server/test/support/scene.js';
import { root } from '../../scripts/workspace.js';
import { exec, scratch } from '../support.js';

/** That commit's own build, in a folder of its own. */
export async function buildRelease(commit: string) {
  const folder = join(scratch, commit);
  await exec(['git', 'clone', '--quiet', '--no-checkout', root, folder], scratch);
  await exec(['git', 'checkout', '--quiet', commit], folder);
  await exec(['npm', 'ci', '--ignore-scripts', '--no-audit', '--no-fund'], folder);
  await exec(['node', 'scripts/build.js'], folder);
  const load = (name: string) =>
    import(pathToFileURL(join(folder, `packages/${name}/dist/index.js`)).href);
  const [client, { createServer }] = [await load('client'), await load('server')];
  return {
    ...client,
    commit,
    folder,
    command: join(folder, 'packages/server/dist/cli/main.js'),
    /** Its server, and its client connected to that. */
    async start(options, connecting = {}) {
      const server = await owned(createServer({ port: 0, logLevel: 'silent', ...options }));
      const db = await owned(client.connect(server.url, connecting));
      return { url: server.url, db, close: () => db.close().then(server.close) };
    },
  };
}
