// What an entry must have for a user to see it, in a form that can be looked up.
import { giveUp } from '../interpreter/budget.js';
import { getProperty } from '../interpreter/properties.js';
import { evaluateQuietly } from '../interpreter/run.js';
import { decodeToRead } from '../interpreter/stored-value.js';
import { coreOf, type Term } from '../interpreter/terms.js';
import type { Primitive } from '../interpreter/tree.js';
import { isObject, isRecord } from '../interpreter/values.js';
import type { Limits } from '../limits.js';
import { type Comparison, comparisonsOf } from '../query/plan/comparisons.js';
import type { Branch } from '../query/plan/conditions.js';
import { branchesOfRule } from '../query/plan/rule-branches.js';
import type { Visibility } from '../rules/visibility.js';
import { GUARD_STEPS, type Guard, type Probe } from './probe.js';

type Look = 'among' | 'includes' | 'startsWith';

/** The argument that a term starts from, 0 or 1, then the names that lead on from it. */
type Path = readonly [argument: number, ...names: string[]];

function pathOf(term: Term): Path | undefined {
  const core = coreOf(term);
  if (core.kind === 'argument') return core.index < 2 ? [core.index] : undefined;
  if (core.kind !== 'link' || core.args !== undefined || core.key.kind !== 'constant')
    return undefined;
  const [start, name] = [pathOf(core.object), core.key.value];
  return start && typeof name === 'string' ? [...start, name] : undefined;
}

/** Where the rule would throw, the entry is hidden, so any answer will do. */
function probeOf(look: Look, path: Path, limits: Limits): Probe {
  const [argument, ...names] = path;
  const fields = names.length > 0 ? names.slice(0, 1) : undefined;
  const find = (bytes: Uint8Array, key: string): readonly unknown[] => {
    let found = argument === 0 ? decodeToRead(bytes, fields) : key;
    for (const name of names)
      found = found === null || found === undefined ? undefined : getProperty(found, name);
    if (look === 'among') return [found];
    if (look === 'startsWith') return typeof found === 'string' ? [found] : [];
    if (Array.isArray(found)) return found;
    // On a string or on bytes, `includes` is another test.
    return typeof found === 'string' || (isObject(found) && !isRecord(found))
      ? giveUp('value')
      : [];
  };
  return {
    id: JSON.stringify(['rule', look, path]),
    byPrefix: look === 'startsWith',
    tokensOf: (bytes, key) => evaluateQuietly(limits, GUARD_STEPS, () => find(bytes, key)),
  };
}

function guardOf(comparison: Comparison, limits: Limits): Guard | undefined {
  const path = pathOf(comparison.subject);
  if (path === undefined || comparison.kind === 'truthy' || comparison.kind === 'relation')
    return undefined;
  const tokens = comparison.kind === 'among' ? comparison.values : [comparison.value];
  if (tokens.some(isObject)) return undefined;
  return { probe: probeOf(comparison.kind, path, limits), tokens: tokens as Primitive[] };
}

/** Whether it tells users apart. A flag is one that they all have. */
export function isSelective({ tokens }: Guard): boolean {
  return tokens.every((token) => typeof token === 'string' || typeof token === 'number');
}

/** Undefined if any entry may be visible. */
export function guardsOfRule(visibility: Visibility, limits: Limits): Guard[] | undefined {
  const bestOf = (branch: Branch): Guard | undefined => {
    const guards = branch.flatMap(comparisonsOf).flatMap((each) => guardOf(each, limits) ?? []);
    return (
      guards.find((guard) => isOfUser(guard, visibility)) ?? guards.find(isSelective) ?? guards[0]
    );
  };
  const branches = branchesOfRule(visibility, limits);
  const guards = evaluateQuietly(limits, GUARD_STEPS, () => branches.map(bestOf));
  return guards?.every((guard) => guard !== undefined) ? guards : undefined;
}

function isOfUser({ tokens }: Guard, { rule }: Visibility): boolean {
  return tokens.some(
    (token) => typeof token === 'string' && token.includes(rule?.claims.sub ?? ''),
  );
}
