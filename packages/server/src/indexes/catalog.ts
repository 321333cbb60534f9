// The indexes and triggers of maps, ready for use. A store keeps only their records.
import { SojournError } from '@sojourn/serializer';
import type { Limits } from '../base/limits.js';
import type { CheckedCode, CodeRegistry } from '../code/registry.js';
import {
  type IndexKeyRange,
  type IndexRange,
  type SelectedRange,
  select,
} from '../model/index-range.js';
import type { Span, SpanRead } from '../model/spans.js';
import { type CodeText, Visitor } from '../model/visitor.js';
import { readAhead } from '../store/pages.js';
import { decodeTrigger } from '../triggers/definition.js';
import { Trigger } from '../triggers/trigger.js';
import { decodeCatalog, type IndexRecord } from './catalog-record.js';
import { decodeDefinition, type IndexDefinition } from './definition.js';
import { IndexFunction } from './index-function.js';

const MAX_CACHED_BYTES = 8 * 1024 * 1024;

const OTHER_LIBRARIES =
  'Another server built it with another version of a library. Give all servers the same --library, and restart this one.';

export class Index {
  readonly record: IndexRecord;
  readonly name: string;
  readonly unique: boolean;
  readonly multi: boolean;
  readonly source: string;
  /** Starts each of its rows. */
  readonly prefix: string;
  /** The version that this server has of its libraries, if its rows were made with another. */
  readonly newLibraries: string | undefined;
  /** An error if this server may not run it. */
  readonly #function: IndexFunction | SojournError;

  constructor(record: IndexRecord, { definition, loaded, libraries }: LoadedDefinition) {
    this.record = record;
    this.name = definition.name;
    this.unique = definition.unique;
    this.multi = definition.multi;
    this.source = definition.codes[0]?.source ?? '';
    this.prefix = String.fromCharCode(record.id);
    const isStale = libraries !== null && libraries !== record.libraries;
    this.newLibraries = isStale ? libraries : undefined;
    this.#function = isStale ? new SojournError('UNSUPPORTED_FUNCTION', OTHER_LIBRARIES) : loaded;
  }

  get isUsable(): boolean {
    return this.#function instanceof IndexFunction;
  }

  get function(): IndexFunction {
    if (this.#function instanceof IndexFunction) return this.#function;
    throw this.refusal;
  }

  /** Undefined if this server can run the index's function. */
  get refusal(): SojournError | undefined {
    if (this.#function instanceof IndexFunction) return undefined;
    const { code, message } = this.#function;
    const lead = `This server cannot run the index ${JSON.stringify(this.name)}. Drop it, or see to this:`;
    return new SojournError(code, `${lead} ${message}`);
  }

  /** False also if this server cannot run it, since it cannot tell then. */
  isSameAs({ name, unique, multi, function: { identity } }: Index): boolean {
    const hasOptions = this.name === name && this.unique === unique && this.multi === multi;
    return hasOptions && this.isUsable && this.function.identity === identity;
  }

  spanOf({ gte, lt }: IndexKeyRange, reverse = false): Span {
    return { of: 'indexRows', gte: this.prefix + gte, lt: this.prefix + lt, reverse };
  }
}

/** A range of an index that a read names. */
export interface NamedRange extends SelectedRange {
  readonly index: Index;
}

export class Catalog {
  static readonly EMPTY = new Catalog([], []);
  /** Also those that are being dropped. */
  readonly all: readonly Index[];
  /** Those whose rows a write must keep up. */
  readonly maintained: readonly Index[];
  /** In the order of their names. */
  readonly triggers: readonly Trigger[];
  /** The maps that its triggers name. Undefined if it has no trigger. */
  readonly triggerMaps: readonly string[] | undefined;

  constructor(all: readonly Index[], triggers: readonly Trigger[]) {
    this.triggers = triggers;
    this.triggerMaps = triggers[0] && [...new Set(triggers.flatMap(({ maps }) => maps))];
    this.all = all;
    this.maintained = all.filter(({ record }) => record.state !== 'dropping');
  }

  find(name: string): Index | undefined {
    return this.maintained.find((index) => index.name === name);
  }

  /** Those whose rows lie in these spans. */
  readBy(spans: Iterable<SpanRead>): Index[] {
    const starts = [...spans].flatMap(({ span }) => (span.of === 'indexRows' ? span.gte : []));
    return this.maintained.filter(({ prefix }) => starts.some((gte) => gte.startsWith(prefix)));
  }

  /** For a read that names the index. */
  resolve(map: string, range: IndexRange): NamedRange {
    const index = this.find(range.name);
    if (index?.record.state === 'ready')
      return { index, ...select(range, index.function.isCompound) };
    const [shownMap, shownName] = [JSON.stringify(map), JSON.stringify(range.name)];
    const others = this.maintained.map(({ name }) => JSON.stringify(name)).join(', ');
    throw new SojournError(
      'INVALID_ARGUMENT',
      index === undefined
        ? `The map ${shownMap} has no index ${shownName}. Make it with createIndex.${others && ` It has ${others}.`}`
        : `The index ${shownName} of the map ${shownMap} is still being built. Wait for createIndex.`,
    );
  }
}

interface LoadedDefinition {
  readonly definition: IndexDefinition;
  readonly loaded: IndexFunction | SojournError;
  /** This server's version of those that it captures. Null also if it cannot be run. */
  readonly libraries: string | null;
}

/** Keeps values by the bytes that they were made from, and forgets them all when it is full. */
class BytesCache<Value> {
  readonly #values = new Map<string, Value>();
  #bytes = 0;

  get(bytes: Uint8Array): Value | undefined {
    return this.#values.get(textOfBytes(bytes));
  }

  set(bytes: Uint8Array, value: Value): Value {
    if (this.#bytes > MAX_CACHED_BYTES) {
      this.#values.clear();
      this.#bytes = 0;
    }
    this.#bytes += bytes.length;
    this.#values.set(textOfBytes(bytes), value);
    return value;
  }
}

function textOfBytes({ buffer, byteOffset, length }: Uint8Array): string {
  return Buffer.from(buffer, byteOffset, length).toString('latin1');
}

export class Catalogs {
  readonly #code: CodeRegistry;
  readonly #limits: Limits;
  readonly #byIdentity = new WeakMap<Uint8Array, Catalog>();
  readonly #catalogs = new BytesCache<Catalog>();
  readonly #definitions = new BytesCache<LoadedDefinition>();
  readonly #triggers = new BytesCache<Trigger>();

  constructor(code: CodeRegistry, limits: Limits) {
    this.#code = code;
    this.#limits = limits;
  }

  /** Undefined if it has to be loaded. */
  peek(bytes: Uint8Array | undefined): Catalog | undefined {
    if (bytes === undefined) return Catalog.EMPTY;
    const known = this.#byIdentity.get(bytes);
    if (known !== undefined) return known;
    const equal = this.#catalogs.get(bytes);
    if (equal !== undefined) this.#byIdentity.set(bytes, equal);
    return equal;
  }

  async load(bytes: Uint8Array | undefined): Promise<Catalog> {
    const known = this.peek(bytes);
    if (known !== undefined || bytes === undefined) return known as Catalog;
    const [indexes, triggers]: [Index[], Trigger[]] = [[], []];
    // Copied, or its definitions would keep a whole reply of the store in memory.
    const stored = decodeCatalog(new Uint8Array(bytes));
    for (const record of stored.indexes) indexes.push(await this.indexOf(record));
    for (const definition of stored.triggers) triggers.push(await this.#triggerOf(definition));
    const catalog = new Catalog(indexes, triggers);
    // A build gives a new catalog at each step.
    const isLasting = indexes.every(({ record }) => record.state !== 'building');
    this.#byIdentity.set(bytes, catalog);
    return isLasting ? this.#catalogs.set(bytes, catalog) : catalog;
  }

  /** Gives a promise only for code that is too costly to validate at once. */
  indexOf(record: IndexRecord): Index | Promise<Index> {
    const bytes = record.definition;
    const known = this.#definitions.get(bytes);
    if (known !== undefined) return new Index(record, known);
    const definition = decodeDefinition(bytes);
    const keep = (loaded: IndexFunction | SojournError): Index => {
      const libraries =
        loaded instanceof IndexFunction
          ? this.#code.libraries.versionFor(definition.captures)
          : null;
      return new Index(record, this.#definitions.set(bytes, { definition, loaded, libraries }));
    };
    const { captures, multi } = definition;
    const build = (codes: CheckedCode[] | SojournError): Index =>
      keep(
        codes instanceof SojournError
          ? codes
          : new IndexFunction(new Visitor(codes, captures), multi, this.#limits),
      );
    const codes = this.#admit(definition);
    return codes instanceof Promise ? codes.then(build) : build(codes);
  }

  async #triggerOf(bytes: Uint8Array): Promise<Trigger> {
    const known = this.#triggers.get(bytes);
    if (known !== undefined) return known;
    const definition = decodeTrigger(bytes);
    const { captures, locale } = definition;
    const codes = await this.#admit(definition);
    const visitor = codes instanceof SojournError ? codes : new Visitor(codes, captures, locale);
    return this.#triggers.set(bytes, new Trigger(bytes, definition, visitor));
  }

  /** Gives the error if this server may not run the function. */
  #admit(stored: {
    readonly codes: readonly CodeText[];
    readonly captures: Uint8Array | null;
  }): CheckedCode[] | SojournError | Promise<CheckedCode[] | SojournError> {
    const refuse = (error: unknown): SojournError => {
      if (error instanceof SojournError) return error;
      throw error;
    };
    try {
      this.#code.libraries.check(stored.captures);
      const codes = stored.codes.map((text) => {
        const code = this.#code.admit(text);
        // If a later one is refused at once, nobody waits for this.
        return code instanceof Promise ? readAhead(code) : code;
      });
      const isLater = codes.some((code) => code instanceof Promise);
      return isLater ? Promise.all(codes).catch(refuse) : (codes as CheckedCode[]);
    } catch (error) {
      return refuse(error);
    }
  }
}
