import type { Branch } from '../analysis/conditions.js';
import { ANALYSIS_STEPS, branchesOfRule } from '../analysis/filters.js';
import { readTerm } from '../analysis/term-reader.js';
import { constant, exactTextOf } from '../analysis/terms.js';
import type { Limits } from '../base/limits.js';
import { evaluateQuietly } from '../interpreter/run.js';
import { decode } from '../interpreter/stored-value.js';
import { bind } from '../interpreter/visitors.js';
import { BoundRule } from './bound-rule.js';
import { type Claims, digestOf } from './claims.js';
import type { Rule } from './rule.js';

/** The entries of one map that one user may read. */
export class Visibility {
  static readonly NOTHING = new Visibility('nothing', undefined, []);

  /** Equal only for visibilities that show the same entries, even if they are of different users. */
  readonly id: string;
  /** Undefined if no entry is visible. */
  readonly rule: BoundRule | undefined;
  /** The tests of the rule with the user filled in, if the rule could be read. */
  readonly branches: readonly Branch[] | undefined;

  private constructor(
    id: string,
    rule: BoundRule | undefined,
    branches: readonly Branch[] | undefined,
  ) {
    this.id = id;
    this.rule = rule;
    this.branches = branches;
  }

  /** Undefined if the user may read every entry. */
  static of(rule: Rule, claims: Claims, map: string, limits: Limits): Visibility | undefined {
    const { visitor } = rule;
    const read = evaluateQuietly(limits, ANALYSIS_STEPS, () => {
      const term = readTerm(bind(visitor), [constant(decode(claims.encoded)), constant(map)]);
      return { term, text: exactTextOf(term) };
    });
    if (read?.term.kind === 'constant')
      return read.term.value === true ? undefined : Visibility.NOTHING;
    const source = visitor.codes.map((code) => code.source).join('\n');
    const id =
      read?.text === undefined
        ? digestOf(source, visitor.captures ?? '', claims.digest(rule.claimUse))
        : digestOf(read.text);
    return new Visibility(
      id,
      new BoundRule(rule, [claims], map),
      read && branchesOfRule(read.term, limits),
    );
  }

  /** The entries that all of these show. They are of one user and one map, at different times. */
  static common(all: readonly (Visibility | undefined)[]): Visibility | undefined {
    const byId = new Map(all.flatMap((each) => (each ? [[each.id, each] as const] : [])));
    const [first, ...others] = byId.values();
    if (first === undefined || others.length === 0) return first;
    const rules = others.flatMap(({ rule }) => rule ?? []);
    if (first.rule === undefined || rules.length < others.length) return Visibility.NOTHING;
    const id = digestOf(...[...byId.keys()].sort());
    // What passes all of them passes the branches of any one.
    return new Visibility(id, BoundRule.common(first.rule, rules), first.branches);
  }

  /** For the fingerprint of a query. */
  toJSON(): string {
    return this.id;
  }
}
