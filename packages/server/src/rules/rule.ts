import type { LogLine } from '@sojourn/serializer/protocol';
import { ANALYSIS_STEPS } from '../analysis/filters.js';
import { findNamedFields } from '../analysis/named-fields.js';
import type { CheckedVisitor } from '../code/registry.js';
import { evaluateQuietly } from '../interpreter/run.js';
import { mayCatch } from '../interpreter/tree.js';
import type { Runner } from '../runner/runner.js';
import type { ClaimUse } from './claims.js';
import { compile } from './compile.js';

/** A rule that fails on one entry often fails on a million. */
export const LOG_INTERVAL_MS = 1000;

/** Whom a rule was asked about, for the log. */
export interface Occasion {
  readonly map: string;
  readonly key: string;
  readonly user: string;
}

/** One function of the server's rules, validated and compiled. */
export class Rule {
  readonly kind: 'read' | 'write';
  readonly visitor: CheckedVisitor;
  readonly isInterpretable: boolean;
  readonly mayCatch: boolean;
  /** The only fields of a value that it can tell of. Undefined if it may see all. */
  readonly fields: readonly string[] | undefined;
  readonly claimUse: ClaimUse;
  readonly #name: string;
  readonly runner: Runner;
  #loggedAt = Number.NEGATIVE_INFINITY;

  constructor(runner: Runner, pattern: string, kind: Rule['kind'], fn: unknown) {
    this.kind = kind;
    this.runner = runner;
    this.#name = `rules[${JSON.stringify(pattern)}].${kind}`;
    const { visitor, claimUse } = compile(runner, this.#name, kind, fn);
    this.claimUse = claimUse;
    this.visitor = visitor;
    this.isInterpretable = runner.obstacleTo([visitor]) === undefined;
    this.mayCatch = visitor.codes.some(({ program }) => mayCatch(program));
    this.fields = evaluateQuietly(runner.limits, ANALYSIS_STEPS, () =>
      findNamedFields(visitor, kind === 'read'),
    );
  }

  noteRun(): void {
    this.runner.monitor.ruleRuns++;
  }

  noteFailure(reason: string, occasion: Occasion): void {
    const { monitor } = this.runner;
    monitor.ruleFailures.inc();
    const now = performance.now();
    if (now - this.#loggedAt < LOG_INTERVAL_MS) return;
    this.#loggedAt = now;
    monitor.log.warn({ rule: this.#name, ...occasion, reason }, 'a rule threw, and so denied');
  }

  /** Never to the client: it may be about an entry that the user must not see. */
  print(lines: readonly LogLine[], occasion: Occasion): void {
    for (const [, text] of lines)
      this.runner.monitor.log.debug({ rule: this.#name, ...occasion, text }, 'a rule printed');
  }
}
