import { SojournError } from '@sojourn/serializer';
import { type Code, codesIn, holdsCode, validateCode } from '@sojourn/serializer/internal';
import { tooLarge } from '../errors.js';
import type { Limits } from '../limits.js';
import type { Monitor } from '../monitor.js';
import type { SandboxCode, Visitor } from '../sandbox/visitor.js';
import { openCodeRecord, readCodeFile } from './code-file.js';
import { findGuard, type Guard } from './guard.js';
import { isStraight } from './straight.js';

const MAX_CACHED_BYTES = 16 * 1024 * 1024;

export interface CheckedCode extends SandboxCode {
  readonly guard: Guard | undefined;
}

export type CheckedVisitor = Visitor<CheckedCode>;

export interface CodePolicy {
  readonly recordCode?: string | undefined;
  readonly allowCode?: string | undefined;
}

/** The sandbox's first layer. No code enters a sandbox process, alone or in a value, but by here. */
export class CodeRegistry {
  readonly #limits: Limits;
  readonly #monitor: Monitor;
  readonly #allowed: Set<string> | undefined;
  readonly #record: ((code: Code) => void) | undefined;
  /** Least recently used first. */
  readonly #cache = new Map<string, CheckedCode>();
  #cachedBytes = 0;
  #nextSerial = 0;

  constructor(limits: Limits, monitor: Monitor, { recordCode, allowCode }: CodePolicy) {
    this.#limits = limits;
    this.#monitor = monitor;
    this.#allowed = allowCode === undefined ? undefined : readCodeFile(allowCode);
    this.#record = recordCode === undefined ? undefined : openCodeRecord(recordCode);
    monitor.gauge('cached_code', 'Checked functions that are kept.', () => this.#cache.size);
  }

  admit(source: string, names: readonly string[], id?: string): CheckedCode {
    const key = JSON.stringify(names) + source;
    const cached = this.#cache.get(key);
    const agrees = cached !== undefined && (id === undefined || id === cached.id);
    const code = agrees ? cached : this.#check(source, names, id);
    this.#remember(key, code);
    if (this.#allowed === undefined || this.#allowed.has(code.id)) return code;
    throw new SojournError(
      'FORBIDDEN',
      `The code ${code.id} is not on this server's allowlist. Record it with --record-code, review ` +
        `it, and add it to the file of --allow-code.\n  in: ${source.slice(0, 400)}`,
    );
  }

  /** Admits the closures in an encoded value, without decoding the value. */
  admitValue(value: Uint8Array): void {
    if (!holdsCode(value)) return;
    for (const { source, names } of codesIn(value)) this.admit(source, names);
  }

  #check(source: string, names: readonly string[], id: string | undefined): CheckedCode {
    if (Buffer.byteLength(source) > this.#limits.sourceBytes) {
      throw tooLarge("A function's source", 'sourceBytes', this.#limits, 'Pass data as captures.');
    }
    const { tree, ...code } = validateCode(
      id === undefined ? { source, names } : { source, names, id },
    );
    try {
      this.#record?.(code);
    } catch (error) {
      this.#monitor.log.error({ err: error, id: code.id }, 'code could not be recorded');
    }
    const guard = findGuard(tree, code.names);
    return { ...code, serial: this.#nextSerial++, guard, straight: isStraight(tree, source) };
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
