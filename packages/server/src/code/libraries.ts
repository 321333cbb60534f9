import { resolve } from 'node:path';
import { SojournError } from '@sojourn/serializer';
import { manifestOf } from '@sojourn/serializer/internal';
import type { Library } from '../base/options.js';
import { newSeed } from '../base/seed.js';
import { missingExport } from '../sandbox/library-errors.js';
import { LibraryLoader } from '../sandbox/library-loader.js';
import type { Spawn } from '../sandbox/process.js';

/** The libraries of a server, as its main process knows them. It never runs them. */
export class Libraries {
  static readonly NONE = new Libraries([], [], undefined);
  readonly #names: readonly string[];
  readonly #digests: readonly string[];
  readonly #loader: LibraryLoader | undefined;
  #exports: Map<string, Set<string | null>> | undefined;

  private constructor(
    names: readonly string[],
    digests: readonly string[],
    loader: LibraryLoader | undefined,
  ) {
    this.#names = names;
    this.#digests = digests;
    this.#loader = loader;
  }

  static async bundle(given: Readonly<Record<string, Library>>): Promise<Libraries> {
    const sources = Object.entries(given).map(([name, library]) =>
      typeof library === 'string'
        ? { name, module: library, folder: process.cwd() }
        : { name, module: library.module, folder: resolve(library.folder) },
    );
    if (sources.length === 0) return Libraries.NONE;
    const { bundleLibraries } = await import('./bundle.js').catch((cause: unknown) => {
      const message =
        'Libraries are bundled by esbuild, which did not load. Install it beside the server.';
      throw new SojournError('INVALID_ARGUMENT', message, { cause });
    });
    const { script, digests } = await bundleLibraries(sources);
    const names = Object.keys(given);
    const loader = new LibraryLoader({
      kind: 'load',
      names,
      script,
      now: Date.now(),
      seed: newSeed(),
    });
    return new Libraries(names, digests, loader);
  }

  get isEmpty(): boolean {
    return this.#loader === undefined;
  }

  /** Why they cannot be used, once the first process has started. */
  get failure(): string | undefined {
    return this.#loader?.failure;
  }

  /** The same processes, with the libraries in them. */
  loadedInto(spawn: Spawn): Spawn {
    return this.#loader?.wrap(spawn) ?? spawn;
  }

  /** Throws if `captures` name an export that this server lacks. */
  check(captures: Uint8Array | null): void {
    for (const reference of manifestOf(captures).exports) {
      this.#exports ??= new Map(
        this.#names.map((name, at) => [name, new Set(this.#loader?.exports?.[at])]),
      );
      const exports = this.#exports.get(reference.library);
      if (!exports?.has(reference.name)) throw missingExport(reference, exports !== undefined);
    }
  }

  /** Changes with any library that `captures` name. Null if they name none. */
  versionFor(captures: Uint8Array | null): string | null {
    const used = new Set(manifestOf(captures).exports.map(({ library }) => library));
    return [...used].map((name) => this.#digests[this.#names.indexOf(name)]).join() || null;
  }
}
