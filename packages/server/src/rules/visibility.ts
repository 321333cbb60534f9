import { evaluateQuietly } from '../interpreter/run.js';
import { decode } from '../interpreter/stored-value.js';
import { readTerm } from '../interpreter/term-reader.js';
import { constant, exactTextOf, type Term } from '../interpreter/terms.js';
import { bind } from '../interpreter/visitors.js';
import type { Limits } from '../limits.js';
import { BoundRule } from './bound-rule.js';
import { type Claims, digestOf } from './claims.js';
import type { Rule } from './rule.js';

const READ_STEPS = 200_000;

/** The entries of one map that one user may read. */
export class Visibility {
  static readonly NOTHING = new Visibility('nothing', undefined, constant(false));

  /** Equal only for those that show the same entries, even if they are of different users. */
  readonly id: string;
  /** Undefined if no entry is visible. */
  readonly rule: BoundRule | undefined;
  /** The rule with the user filled in, if that could be read. */
  readonly term: Term | undefined;

  private constructor(id: string, rule: BoundRule | undefined, term: Term | undefined) {
    this.id = id;
    this.rule = rule;
    this.term = term;
  }

  /** Undefined if the user may read every entry. */
  static of(rule: Rule, claims: Claims, map: string, limits: Limits): Visibility | undefined {
    const { visitor } = rule;
    const read = evaluateQuietly(limits, READ_STEPS, () => {
      const term = readTerm(bind(visitor), [constant(decode(claims.encoded)), constant(map)]);
      return { term, text: exactTextOf(term) };
    });
    if (read?.term.kind === 'constant')
      return read.term.value === true ? undefined : Visibility.NOTHING;
    const source = visitor.codes.map((code) => code.source).join('\n');
    const id =
      read?.text === undefined
        ? digestOf(source, visitor.captures ?? '', claims.select(rule.usesClaim))
        : digestOf(read.text);
    return new Visibility(id, new BoundRule(rule, claims, map), read?.term);
  }

  /** For the fingerprint of a query. */
  toJSON(): string {
    return this.id;
  }
}
