// Serves the page and runs a Sojourn server. There is no other back end.
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer as createHttpServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { createServer } from '@sojourn/server';
import { build } from 'esbuild';

const here = (name: string): string => fileURLToPath(new URL(name, import.meta.url));

async function serve(): Promise<void> {
  const { values } = parseArgs({
    options: {
      'page-port': { type: 'string', default: '7422' },
      port: { type: 'string', default: '7421' },
      store: { type: 'string', default: here('sojourn-data') },
    },
  });

  const files = new Map<string, { type: string; body: Uint8Array | undefined }>();
  const web = createHttpServer((request, response) => {
    const file = files.get(request.url ?? '');
    response.writeHead(file ? 200 : 404, { 'content-type': `${file?.type ?? 'text/plain'}` });
    response.end(file?.body);
  });
  await once(web.listen(Number(values['page-port']), '127.0.0.1'), 'listening');
  const { port } = web.address() as AddressInfo;

  const server = await createServer({
    port: Number(values.port),
    store: values.store,
    allowedOrigins: [`http://127.0.0.1:${port}`, `http://localhost:${port}`],
  });
  const { outputFiles } = await build({
    entryPoints: [here('page/main.ts')],
    bundle: true,
    minify: true,
    format: 'esm',
    define: { SOJOURN_URL: JSON.stringify(server.url) },
    write: false,
  });
  files.set('/', { type: 'text/html', body: await readFile(here('page/index.html')) });
  files.set('/style.css', { type: 'text/css', body: await readFile(here('page/style.css')) });
  files.set('/main.js', { type: 'text/javascript', body: outputFiles[0]?.contents });

  for (const signal of ['SIGINT', 'SIGTERM']) {
    process.on(signal, () => server.close().then(() => process.exit()));
  }
  console.log(`Open http://127.0.0.1:${port} in two tabs, or join from another terminal:

  npm run demo:chat:terminal -- YOUR_NAME ${server.url}

Then stop this with Ctrl-C, type on, and start it again: nothing is lost.`);
}

await serve().catch((error: Error) => {
  console.error(`${error.message}\nThe options are --page-port N, --port N and --store FOLDER.`);
  process.exit(1);
});
