import type { TypedFacts, TypedMapRules } from '../base/rule-types.js';
import { isOpenToPrefix } from '../base/system-maps.js';
import type { Runner } from '../runner/runner.js';
import { defineFacts, type FactsDefinition } from './facts.js';
import { Rule } from './rule.js';

export interface CompiledRules {
  readonly read: Rule | undefined;
  readonly write: Rule | undefined;
}

const NO_RULES: CompiledRules = { read: undefined, write: undefined };

/** `parts` are what lies around each `*`. */
function matches(parts: readonly string[], name: string): boolean {
  const [first, last] = [parts[0], parts.at(-1)] as [string, string];
  let at = first.length;
  for (const part of parts.slice(1, -1)) {
    const found = name.indexOf(part, at);
    if (found === -1) return false;
    at = found + part.length;
  }
  return name.startsWith(first) && name.endsWith(last) && at <= name.length - last.length;
}

/** The server's rules, by the names of maps. */
export class RuleBook {
  readonly facts: FactsDefinition | undefined;
  readonly #byName = new Map<string, CompiledRules>();
  /** The longest first. */
  readonly #patterns: { readonly parts: string[]; readonly rules: CompiledRules }[] = [];

  /** Throws for a rule that cannot travel. */
  constructor(runner: Runner, given: Readonly<Record<string, TypedMapRules>>, facts?: TypedFacts) {
    this.facts = facts && defineFacts(runner, facts);
    const longestFirst = Object.entries(given).sort(([a], [b]) => b.length - a.length);
    for (const [name, { read, write }] of longestFirst) {
      const rules = {
        read: read && new Rule(runner, name, 'read', read),
        write: write && new Rule(runner, name, 'write', write),
      };
      if (!facts && (rules.read?.claimUse.namesFacts || rules.write?.claimUse.namesFacts)) {
        const warning =
          'a rule reads user.facts, but there are none; export `facts` from the rules file';
        runner.monitor.log.warn({ rules: name }, warning);
      }
      this.#byName.set(name, rules);
      if (name.includes('*')) this.#patterns.push({ parts: name.split('*'), rules });
    }
  }

  find(map: string): CompiledRules {
    return (
      this.#byName.get(map) ??
      this.#patterns.find(
        ({ parts }) => matches(parts, map) && isOpenToPrefix(map, parts[0] as string),
      )?.rules ??
      NO_RULES
    );
  }
}
