import { SojournError } from '@sojourn/serializer';
import { ownLocale, packVisitor, zoneRefusal } from '@sojourn/serializer/internal';
import type { LogLine } from '@sojourn/serializer/protocol';
import { ANALYSIS_STEPS } from '../analysis/filters.js';
import { findAnyImpurity } from '../analysis/impurity.js';
import { findNamedFields } from '../analysis/named-fields.js';
import type { CheckedVisitor } from '../code/registry.js';
import { evaluateQuietly } from '../interpreter/run.js';
import { mayCatch } from '../interpreter/tree.js';
import { obstacleOf } from '../interpreter/visitors.js';
import { Visitor } from '../model/visitor.js';
import type { Runner } from '../runner/runner.js';
import { ClaimFlow } from './claim-flow.js';
import { findClaimUse } from './claim-use.js';
import { guardClaims } from './missing-claims.js';

/** A rule that fails on one entry often fails on a million. */
const LOG_INTERVAL_MS = 1000;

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
  readonly usesClaim: (name: string) => boolean;
  readonly #name: string;
  readonly runner: Runner;
  #loggedAt = Number.NEGATIVE_INFINITY;

  constructor(runner: Runner, pattern: string, kind: Rule['kind'], fn: unknown) {
    this.kind = kind;
    this.runner = runner;
    this.#name = `rules[${JSON.stringify(pattern)}].${kind}`;
    const { visitor, usesClaim } = this.#compile(fn);
    this.usesClaim = usesClaim;
    this.visitor = visitor;
    this.isInterpretable = runner.obstacleTo([visitor]) === undefined;
    this.mayCatch = visitor.codes.some(({ program }) => mayCatch(program));
    this.fields = evaluateQuietly(runner.limits, ANALYSIS_STEPS, () =>
      findNamedFields(visitor, kind === 'read'),
    );
    const obstacle = obstacleOf(visitor);
    if (obstacle !== undefined) {
      const fields = { rule: this.#name, because: obstacle };
      runner.monitor.log.info(fields, 'a rule needs the sandbox, which is slower');
    }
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

  #compile(fn: unknown): Pick<Rule, 'visitor' | 'usesClaim'> {
    const { code, limits } = this.runner;
    let visitor: CheckedVisitor;
    let usesClaim: Rule['usesClaim'];
    try {
      const { codes, captures } = packVisitor(fn, undefined, limits);
      code.libraries.check(captures);
      const refusal = zoneRefusal('It', codes, ownLocale().timeZone);
      if (refusal !== undefined) throw refusal;
      const flow = new ClaimFlow(codes, captures, this.kind === 'read' ? 2 : 1);
      usesClaim = findClaimUse(flow);
      visitor = new Visitor(
        guardClaims(flow).map((text) => code.admitOwn(text)),
        captures && new Uint8Array(captures),
      );
    } catch (cause) {
      if (!(cause instanceof SojournError)) throw cause;
      const wayOut =
        cause.code === 'UNDECLARED_CAPTURE'
          ? ' A rule declares its captures with closure(rule, () => ({ ... })).'
          : '';
      const message = `The rule ${this.#name} cannot be used.${wayOut} ${cause.message}`;
      throw new SojournError(cause.code, message, { cause });
    }
    const impurity = visitor.codes.map(({ program }) => findAnyImpurity(program)).find(Boolean);
    if (this.kind === 'write' || impurity === undefined) return { visitor, usesClaim };
    throw new SojournError(
      'INVALID_ARGUMENT',
      `The rule ${this.#name} uses ${impurity}, so an entry could come or go with no write, which ` +
        'live queries would miss. Give the entry an expiry, or let a write change a field.',
    );
  }
}
