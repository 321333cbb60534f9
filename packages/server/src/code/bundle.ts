// Makes one script of all libraries, so that a package which two of them import is there once.
import { createHash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { isBuiltin } from 'node:module';
import { resolve } from 'node:path';
import { SojournError } from '@sojourn/serializer';
import { parse, type Token, tokTypes } from 'acorn';
import { type BuildFailure, build, type Message, type Metafile, type Plugin } from 'esbuild';
import { missingGlobalDefines, restoreTypeofTests } from './missing-globals.js';
import { zodDefaults } from './zod-defaults.js';

export interface LibrarySource {
  readonly name: string;
  /** As in an `import`, from `folder`. */
  readonly module: string;
  readonly folder: string;
}

export interface Bundle {
  /** Defines `libraries`: for each source, a function that evaluates it. */
  readonly script: string;
  /** For each source, of all the files that it is made from. */
  readonly digests: readonly string[];
}

const ENTRY = 'library';

/** An ES module for each library, so that a package resolves as it does for the client's `import`. */
function entries(sources: readonly LibrarySource[]): Plugin {
  return {
    name: 'entries',
    setup(builder) {
      builder.onResolve({ filter: /^library:\d+$/ }, ({ path }) => ({
        namespace: ENTRY,
        path: path.slice(ENTRY.length + 1),
      }));
      builder.onLoad({ filter: /./, namespace: ENTRY }, ({ path }) => {
        const { module, folder } = sources[Number(path)] as LibrarySource;
        const contents = `export * as namespace from ${JSON.stringify(module)};`;
        return { contents, resolveDir: folder };
      });
    },
  };
}

function explain({ text, location }: Message, sources: readonly LibrarySource[]): string {
  const wanted = /^Could not resolve "(.*)"$/.exec(text)?.[1];
  const source = sources.find((_, at) => location?.file === `${ENTRY}:${at}`);
  const where = source
    ? `The library ${JSON.stringify(source.name)}`
    : `A library cannot be bundled: ${location ? `${location.file}:${location.line}` : 'it'}`;
  if (wanted !== undefined && isBuiltin(wanted)) {
    return (
      `${where} needs Node's module ${JSON.stringify(wanted)}, and the sandbox has no I/O and ` +
      'none of those. Name a module that exports only what visitors need.'
    );
  }
  if (wanted === undefined || source === undefined) return `${where}: ${text}.`;
  return (
    `${where} was not found: there is no ${JSON.stringify(wanted)} from ${source.folder}. ` +
    'Install the package there, or for a file give --library NAME=./its/path.'
  );
}

const REFUSED_BY_SES = /<!--|-->|\bimport\s*(\(|\/[/*])|\beval\s*\(/;

/** An escape would show in the `source` of a regular expression, and can change a range. */
function withoutRefusedRegExps(script: string): string {
  let [result, copied] = ['', 0];
  const onToken = ({ type, start, end }: Token): void => {
    const literal = type === tokTypes.regexp ? script.slice(start, end) : '';
    if (!REFUSED_BY_SES.test(literal)) return;
    const slash = literal.lastIndexOf('/');
    const args = [literal.slice(1, slash), literal.slice(slash + 1)].map((part) =>
      JSON.stringify(part),
    );
    result += `${script.slice(copied, start)}(new(/./.constructor)(${args}))`;
    copied = end;
  };
  parse(script, { ecmaVersion: 'latest', onToken });
  return result + script.slice(copied);
}

/**
 * ses refuses these even in a string. Comments are gone, templates are strings, and so are the regular
 * expressions that have one. That leaves only places where an escape means the same.
 */
function escapeForSes(script: string): string {
  if (!REFUSED_BY_SES.test(script)) return script;
  return withoutRefusedRegExps(script)
    .replaceAll('<!--', '<!\\x2d-')
    .replaceAll('-->', '--\\x3e')
    .replace(/\bimport(?=\s*(\(|\/[/*]))/g, 'impor\\u0074')
    .replace(/\beval(?=\s*\()/g, 'eva\\u006c');
}

/** Of contents alone, so that it is the same on every machine. */
async function digestOf(entry: string, { inputs }: Metafile): Promise<string> {
  const hash = createHash('sha256');
  const reached = new Set([entry]);
  for (const input of reached) {
    for (const { path, external } of inputs[input]?.imports ?? []) if (!external) reached.add(path);
    // The others are made up: the entry, and what a package turns off for browsers.
    if (input === entry || !inputs[input]?.bytes) continue;
    hash.update(await readFile(resolve(input))).update('\0');
  }
  return hash.digest('base64').slice(0, 22);
}

export async function bundleLibraries(sources: readonly LibrarySource[]): Promise<Bundle> {
  const loaders = sources.map((_, at) => `() => require('${ENTRY}:${at}')`);
  const { outputFiles, metafile } = await build({
    stdin: { contents: `module.exports = [${loaders}];` },
    absWorkingDir: process.cwd(),
    plugins: [entries(sources), zodDefaults],
    bundle: true,
    write: false,
    metafile: true,
    globalName: 'libraries',
    // A package's build for browsers is the one that does without Node.
    platform: 'browser',
    target: `node${process.versions.node}`,
    supported: { 'dynamic-import': false, 'template-literal': false },
    define: { ...missingGlobalDefines(), 'process.env.NODE_ENV': '"production"' },
    keepNames: true,
    minifyWhitespace: true,
    legalComments: 'none',
    logLevel: 'silent',
  }).catch((error: Error & Partial<BuildFailure>) => {
    const [first] = error.errors ?? [];
    const message = first ? explain(first, sources) : `esbuild did not run: ${error.message}`;
    throw new SojournError('INVALID_ARGUMENT', message, { cause: error });
  });
  return {
    script: escapeForSes(restoreTypeofTests(outputFiles[0]?.text ?? '')),
    digests: await Promise.all(sources.map((_, at) => digestOf(`${ENTRY}:${at}`, metafile))),
  };
}
