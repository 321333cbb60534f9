import type { AbstractLevel, AbstractSnapshot } from 'abstract-level';

export type Level = AbstractLevel<Buffer | Uint8Array | string, string, Uint8Array>;

export type Operation =
  | { readonly type: 'put'; readonly key: string; readonly value: Uint8Array }
  | { readonly type: 'del'; readonly key: string };

export const ENCODINGS = { keyEncoding: 'utf8', valueEncoding: 'view' } as const;

/** Where a database is kept. */
export interface Medium {
  /** Starts a sentence. */
  readonly name: string;
  /** Only the first call may create the database. */
  open(): Promise<Level>;
  /** Called last, with the database closed. */
  release(): void;
}

/** The database as it was between two writes. It lasts until its last user releases it. */
export class View {
  readonly level: Level;
  /** With the encodings spelt out, abstract-level does not copy the options on each read. */
  readonly options: typeof ENCODINGS & { readonly snapshot: AbstractSnapshot };
  #users = 1;

  constructor(level: Level) {
    this.level = level;
    this.options = { keyEncoding: 'utf8', valueEncoding: 'view', snapshot: level.snapshot() };
  }

  retain(): this {
    this.#users++;
    return this;
  }

  release(): void {
    if (--this.#users === 0) void this.options.snapshot.close();
  }

  async get(keys: string[]): Promise<(Uint8Array | undefined)[]> {
    // A few keys are read in less time than a trip to the thread pool takes.
    if (keys.length <= 4) return keys.map((key) => this.level.getSync(key, this.options));
    return this.level.getMany(keys, this.options);
  }
}
