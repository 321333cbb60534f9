import { SojournError } from '@sojourn/serializer';
import { type Code, codesIn, holdsCode } from '@sojourn/serializer/internal';
import { tooLarge } from '../base/errors.js';
import type { Limits } from '../base/limits.js';
import type { Monitor } from '../base/monitor.js';
import { Pacer } from '../base/pacing.js';
import type { CodeText, SandboxCode, Visitor } from '../model/visitor.js';
import { type Analysis, analyze } from './analysis.js';
import { AnalysisThread } from './analysis-thread.js';
import { keyOf, openCodeRecord, readCodeFile } from './code-file.js';
import { Libraries } from './libraries.js';

const MAX_CACHED_BYTES = 16 * 1024 * 1024;

/** Validating this much source takes a few milliseconds. */
const MAX_INLINE_SOURCE = 4096;

export interface CheckedCode extends SandboxCode, Analysis {}

export type CheckedVisitor = Visitor<CheckedCode>;

export interface CodePolicy {
  readonly recordCode?: string | undefined;
  readonly allowCode?: string | undefined;
}

/** The sandbox's first layer. No code enters a sandbox process, alone or in a value, but by here. */
export class CodeRegistry {
  readonly libraries: Libraries;
  readonly #limits: Limits;
  readonly #monitor: Monitor;
  readonly #allowed: Set<string> | undefined;
  readonly #record: ((code: Code) => void) | undefined;
  /** Least recently used first. */
  readonly #cache = new Map<string, CheckedCode>();
  readonly #thread = new AnalysisThread();
  #cachedBytes = 0;
  #nextSerial = 0;

  constructor(
    limits: Limits,
    monitor: Monitor,
    { recordCode, allowCode }: CodePolicy,
    libraries = Libraries.NONE,
  ) {
    this.libraries = libraries;
    this.#limits = limits;
    this.#monitor = monitor;
    this.#allowed =
      allowCode === undefined ? undefined : new Set(readCodeFile(allowCode).map(keyOf));
    this.#record = recordCode === undefined ? undefined : openCodeRecord(recordCode);
    monitor.gauge('cached_code', 'Checked functions that are kept.', () => this.#cache.size);
  }

  /** Gives a promise only for new code that is too costly to validate on the main thread. */
  admit(text: CodeText): CheckedCode | Promise<CheckedCode> {
    const { source, names, id } = text;
    const key = JSON.stringify(names) + source;
    const cached = this.#cache.get(key);
    if (cached !== undefined && (id === undefined || id === cached.id))
      return this.#allow(key, cached);
    if (Buffer.byteLength(source) > this.#limits.sourceBytes) {
      throw tooLarge("A function's source", 'sourceBytes', this.#limits, 'Pass data as captures.');
    }
    // V8 builds a whole set of characters for each Unicode property in a regular expression.
    if (source.length <= MAX_INLINE_SOURCE && !/\\p\{/i.test(source)) {
      return this.#allow(key, this.#register(analyze(text)));
    }
    return this.#thread
      .analyze(text)
      .then((analysis) => this.#allow(key, this.#register(analysis)));
  }

  /** For code of the server's own configuration, which needs no place on the allowlist. */
  admitOwn(text: CodeText): CheckedCode {
    return { ...analyze(text), serial: this.#nextSerial++ };
  }

  /** Whether all code that it admits was reviewed. */
  get hasAllowlist(): boolean {
    return this.#allowed !== undefined;
  }

  /** Admits the closures in encoded values, without decoding those. Undefined if they hold none. */
  admitValues(values: readonly (Uint8Array | null | undefined)[]): Promise<void> | undefined {
    const holdsAny = (value: Uint8Array | null | undefined): value is Uint8Array =>
      !!value && holdsCode(value);
    return values.some(holdsAny) ? this.#admitAll(values.filter(holdsAny)) : undefined;
  }

  close(): Promise<void> {
    return this.#thread.close();
  }

  async #admitAll(values: readonly Uint8Array[]): Promise<void> {
    const pacer = new Pacer();
    for (const value of values) {
      for (const text of codesIn(value)) {
        await this.admit(text);
        if (pacer.isDue) await pacer.pause();
      }
    }
  }

  #register(analysis: Analysis): CheckedCode {
    try {
      this.#record?.(analysis);
    } catch (error) {
      this.#monitor.log.error({ err: error, id: analysis.id }, 'code could not be recorded');
    }
    const { id, program } = analysis;
    if (program.obstacle !== undefined)
      this.#monitor.log.debug({ id, because: program.obstacle }, 'code needs the sandbox');
    return { ...analysis, serial: this.#nextSerial++ };
  }

  #allow(key: string, code: CheckedCode): CheckedCode {
    this.#remember(key, code);
    if (this.#allowed === undefined || this.#allowed.has(keyOf(code))) return code;
    throw new SojournError(
      'FORBIDDEN',
      `The code ${code.id} is not on this server's allowlist. Record it with --record-code, review ` +
        `it, and add it to the file of --allow-code.\n  in: ${code.source.slice(0, 400)}`,
    );
  }

  #remember(key: string, code: CheckedCode): void {
    if (!this.#cache.delete(key)) this.#cachedBytes += key.length;
    this.#cache.set(key, code);
    for (const oldest of this.#cache.keys()) {
      if (this.#cache.size <= this.#limits.cachedCode && this.#cachedBytes <= MAX_CACHED_BYTES)
        return;
      this.#cache.delete(oldest);
      this.#cachedBytes -= oldest.length;
    }
  }
}
