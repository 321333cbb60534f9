// What a change must have for a live query to be concerned by it.

import type { CheckedVisitor } from '../code/registry.js';
import { giveUp } from '../interpreter/budget.js';
import { Frame } from '../interpreter/evaluate/frame.js';
import { Lambda, linkFunction } from '../interpreter/evaluate/functions.js';
import { findFieldUse, resolveFields } from '../interpreter/field-use.js';
import { KeyFunction } from '../interpreter/key-function.js';
import type { Predicate } from '../interpreter/predicates.js';
import { evaluateQuietly } from '../interpreter/run.js';
import { decodeToRead } from '../interpreter/stored-value.js';
import {
  type Expression,
  type FunctionNode,
  nodesIn,
  type Primitive,
} from '../interpreter/tree.js';
import { Callable, isObject, text } from '../interpreter/values.js';
import { bind } from '../interpreter/visitors.js';
import type { Limits } from '../limits.js';
import { type Range, withPrefix } from '../ordering/key-range.js';
import { fingerprint, type Query } from '../query/query.js';
import type { IndexedStage } from '../sandbox/stages.js';
import { GUARD_STEPS, type Guard, type Probe } from './probe.js';
import { guardsOfRule, isSelective } from './rule-guard.js';

const NO_CAPTURES = new Frame([], undefined);
const KEY_PROBE: Probe = { id: 'key', byPrefix: true, tokensOf: (_, key) => [key] };
const FIELD_READS = ['variable', 'member', 'literal', 'chain', 'objectPattern', 'unary'];
const probes = new WeakMap<Predicate, Probe>();

/** An entry can match only if it passes one of them. Undefined if any entry may. */
export function guardsOf(query: Query, limits: Limits): Guard[] | undefined {
  const byRule = query.visibility && guardsOfRule(query.visibility, limits);
  return byRule?.every(isSelective) ? byRule : (guardsOfStages(query, limits) ?? byRule);
}

/** A probe meets hidden entries too, so under a rule it may do nothing whose time depends on them. */
function onlyReadsFields({ subject, preconditions }: Predicate, { params }: FunctionNode): boolean {
  const parts = [subject, ...preconditions.map((each) => each.subject), ...params];
  return parts.flatMap(nodesIn).every(({ kind }) => FIELD_READS.includes(kind));
}

function guardsOfStages(
  { stages: [first], range, visibility }: Query,
  limits: Limits,
): Guard[] | undefined {
  const prefix = commonPrefix(range);
  const byRange = prefix === '' ? undefined : [{ probe: KEY_PROBE, tokens: [prefix] }];
  if (first?.kind === 'indexed') return [guardOfIndexed(first, limits)];
  if (first?.kind !== 'filter' || first.visitor.code.predicates === undefined) return byRange;
  const { visitor } = first;
  const predicates = first.visitor.code.predicates;
  const root = visitor.code.program.root as FunctionNode;
  if (visibility && !predicates.every((each) => onlyReadsFields(each, root))) return byRange;
  if (byRange && predicates.some(({ operand }) => operand.kind === 'literal')) return byRange;
  const byFilter = evaluateQuietly(limits, GUARD_STEPS, () => {
    const { outer } = bind(visitor);
    return predicates.map((predicate) => guardOf(predicate, visitor, outer, limits));
  });
  return byFilter ?? byRange;
}

/** Every token in the range starts with what its two ends have in common. */
function guardOfIndexed(
  { visitor, multi, tokens: { gte, lt } }: IndexedStage<CheckedVisitor>,
  limits: Limits,
): Guard {
  const keyFunction = new KeyFunction(visitor, multi);
  const probe: Probe = {
    id: fingerprint([visitor, multi]),
    byPrefix: true,
    tokensOf: (bytes, key) =>
      evaluateQuietly(limits, GUARD_STEPS, () => keyFunction.tokensOf(bytes, key).tokens),
  };
  let shared = 0;
  while (shared < gte.length && gte[shared] === lt[shared]) shared++;
  return { probe, tokens: [gte.slice(0, shared)] };
}

/** The longest text that all keys of the range start with. */
function commonPrefix({ gte = '', lt }: Range): string {
  if (lt === undefined) return '';
  const [from, to] = [[...gte], [...lt]];
  const differing = from.findIndex((character, index) => character !== to[index]);
  if (differing === -1) return gte;
  const longer = from.slice(0, differing + 1).join('');
  return withPrefix({}, longer).lt === lt ? longer : from.slice(0, differing).join('');
}

function isScalar(value: unknown): boolean {
  return !isObject(value) || value instanceof Date;
}

function guardOf(
  predicate: Predicate,
  { code }: CheckedVisitor,
  captures: Frame,
  limits: Limits,
): Guard {
  const root = code.program.root as FunctionNode;
  const constantOf = (body: Expression): unknown =>
    new Lambda(linkFunction({ ...root, params: [], body }), captures).call([]);
  if (!predicate.otherOperands.map(constantOf).every(isScalar)) giveUp('value');
  const operand = constantOf(predicate.operand);
  const probe = probes.get(predicate) ?? makeProbe(predicate, root, limits);
  probes.set(predicate, probe);
  if (predicate.comparison === 'startsWith') return { probe, tokens: [text(operand)] };
  const tokens = predicate.comparison === 'isAmong' ? membersOf(operand, predicate) : [operand];
  // A subject can be a built-in function too, so no guard will do.
  if (tokens.some((token) => token instanceof Callable)) giveUp('value');
  // An entry never holds one of the capture's objects.
  return { probe, tokens: tokens.filter((token) => !isObject(token)) as Primitive[] };
}

/** What `includes` or `has` looks through. On a string, `includes` is another test. */
function membersOf(collection: unknown, { method }: Predicate): unknown[] {
  if (method === 'includes') return Array.isArray(collection) ? [...collection] : giveUp('value');
  return collection instanceof Set || collection instanceof Map
    ? [...collection.keys()]
    : giveUp('value');
}

function makeProbe(predicate: Predicate, root: FunctionNode, limits: Limits): Probe {
  const { comparison, method, subject, optional, preconditions } = predicate;
  const lambdaOf = (body: Expression): Lambda =>
    new Lambda(linkFunction({ ...root, body }), NO_CAPTURES);
  const earlier = preconditions.map(({ kind, subject }) => ({ kind, evaluate: lambdaOf(subject) }));
  const evaluateSubject = lambdaOf(subject);
  const parts = [...preconditions.map((each) => each.subject), subject];
  const probing = { ...root, body: { kind: 'sequence', parts } } as const;
  const fields = resolveFields(
    findFieldUse({ root: probing, captureCount: 0, obstacle: undefined }),
    [],
  );
  const ignoresValue = fields?.length === 0 && root.params[0]?.kind === 'variable';

  const find = (bytes: Uint8Array, key: string): readonly unknown[] => {
    const args = [ignoresValue ? undefined : decodeToRead(bytes, fields), key];
    for (const { kind, evaluate } of earlier) {
      const value = evaluate.call(args);
      if (kind === 'holds' && !value) return [];
      if (kind === 'isScalar' && !isScalar(value)) giveUp('value');
    }
    const found = evaluateSubject.call(args);
    if (optional && (found === null || found === undefined)) return [];
    if (comparison === 'startsWith') return [text(found)];
    return comparison === 'contains' ? membersOf(found, predicate) : [found];
  };
  const shape = [
    comparison === 'isAmong' ? 'equals' : [comparison, method],
    optional,
    root.params,
    preconditions,
    subject,
  ];
  return {
    id: JSON.stringify(shape, (name, part) => (name === 'value' ? describeLiteral(part) : part)),
    byPrefix: comparison === 'startsWith',
    tokensOf: (bytes, key) => evaluateQuietly(limits, GUARD_STEPS, () => find(bytes, key)),
  };
}

/** JSON alone would write `NaN` as `null`, and refuse a bigint. */
function describeLiteral(value: unknown): string {
  return `${typeof value} ${value}`;
}
