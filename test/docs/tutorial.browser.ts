import { mkdirSync, readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { createServer as createVite } from 'vite';
import { expect, onTestFinished, test } from 'vitest';
import { launchBrowser } from '../../packages/client/test/support/browser.js';
import { eventually } from '../../packages/client/test/support/until.js';
import { owned } from '../../packages/server/test/support/scene.js';
import { spawnServer } from '../../packages/server/test/support/servers.js';
import { root, TSC } from '../../scripts/workspace.js';
import { exec, scratch, writeFiles } from '../support.js';
import { savedFiles } from './markdown.js';

/** As after the tutorial's installs, from this checkout's own packages. */
function install(folder) {
  const modules = join(folder, 'node_modules');
  mkdirSync(modules);
  symlinkSync(root, join(modules, 'sojourn'), 'junction');
  for (const name of readdirSync(join(root, 'node_modules')).filter((name) => name[0] !== '.'))
    symlinkSync(join(root, 'node_modules', name), join(modules, name), 'junction');
}

test('the files of the tutorial make a live page, which outlasts its server', async () => {
  const options = { store: join(scratch, 'data'), allowedOrigins: ['*'], allowAnonymous: true };
  const server = await owned(spawnServer(options));
  const folder = join(scratch, 'poll');
  const files = savedFiles('docs/tutorial.md');
  files['poll.ts'] = files['poll.ts'].replace('ws://127.0.0.1:7420', server.url);
  writeFiles(folder, { ...files, 'package.json': '{ "type": "module" }' });
  install(folder);
  await exec([process.execPath, TSC], folder);
  expect((await exec([process.execPath, '--import', 'tsx', 'seed.ts'], folder)).stdout).toBe('3\n');

  const settings = { host: '127.0.0.1', port: 0, fs: { strict: false } };
  const vite = await createVite({
    root: folder,
    configFile: false,
    logLevel: 'error',
    server: settings,
    // Vite 6 finds this import only as it serves the page. It then bundles again and tells the tabs
    // to reload, which one that is still loading never hears, so that tab stays blank.
    optimizeDeps: { include: ['react/jsx-dev-runtime'] },
  });
  onTestFinished(() => vite.close());
  await vite.listen();
  const browser = await owned(launchBrowser());
  const tabs = [await browser.newPage(), await browser.newPage()];
  const problems: string[] = [];
  for (const tab of tabs) {
    tab.on('pageerror', (error) => problems.push(error.message));
    tab.on('requestfailed', (request) => problems.push(`${request.url()} did not load`));
  }
  const allShow = (labels) =>
    eventually(async () => {
      for (const tab of tabs) {
        const shown = `The page shows "${await tab.innerText('body')}". ${problems.join('. ')}`;
        expect(await tab.locator('button').allTextContents(), shown).toEqual(labels);
      }
    });
  for (const tab of tabs) await tab.goto(vite.resolvedUrls.local[0]);
  await allShow(['Tea: 2', 'Coffee: 1']);
  await tabs[0].getByText('Coffee').click();
  await allShow(['Coffee: 2', 'Tea: 2']);

  await server.close();
  await tabs[1].getByText('Tea').click({ clickCount: 2 });
  await owned(spawnServer({ ...options, port: server.port }));
  await allShow(['Tea: 4', 'Coffee: 2']);
}, 180_000);
