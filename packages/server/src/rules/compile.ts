// Turns a function of the server's configuration that gets the user into a visitor.
import { SojournError } from '@sojourn/serializer';
import { ownLocale, packVisitor, zoneRefusal } from '@sojourn/serializer/internal';
import { findAnyImpurity } from '../analysis/impurity.js';
import type { CheckedVisitor } from '../code/registry.js';
import { obstacleOf } from '../interpreter/visitors.js';
import { Visitor } from '../model/visitor.js';
import type { Runner } from '../runner/runner.js';
import { ClaimFlow } from './claim-flow.js';
import { findClaimUse } from './claim-use.js';
import type { ClaimUse } from './claims.js';
import { guardClaims } from './missing-claims.js';

export interface UserFunction {
  readonly visitor: CheckedVisitor;
  readonly claimUse: ClaimUse;
}

const KINDS = {
  read: { noun: 'rule', userAt: 2, effect: 'an entry could come or go' },
  write: { noun: 'rule', userAt: 1, effect: undefined },
  facts: { noun: 'function', userAt: 1, effect: "a user's facts could change" },
} as const;

/** `name` is its place in the options. Throws for a function that cannot travel. */
export function compile(
  { code, limits, monitor }: Runner,
  name: string,
  kind: keyof typeof KINDS,
  fn: unknown,
): UserFunction {
  const { noun, userAt, effect } = KINDS[kind];
  let compiled: UserFunction;
  try {
    const { codes, captures } = packVisitor(fn, undefined, limits);
    code.libraries.check(captures);
    const refusal = zoneRefusal('It', codes, ownLocale().timeZone);
    if (refusal !== undefined) throw refusal;
    const flow = new ClaimFlow(codes, captures, userAt);
    const claimUse = findClaimUse(flow);
    const guarded = guardClaims(flow, kind === 'facts').map((text) => code.admitOwn(text));
    compiled = { visitor: new Visitor(guarded, captures && new Uint8Array(captures)), claimUse };
  } catch (cause) {
    if (!(cause instanceof SojournError)) throw cause;
    const wayOut =
      cause.code === 'UNDECLARED_CAPTURE'
        ? ` A ${noun} declares its captures with closure(${noun === 'rule' ? noun : 'of'}, () => ({ ... })).`
        : '';
    const message = `The ${noun} ${name} cannot be used.${wayOut} ${cause.message}`;
    throw new SojournError(cause.code, message, { cause });
  }
  const { visitor } = compiled;
  const impurity = visitor.codes.map(({ program }) => findAnyImpurity(program)).find(Boolean);
  if (effect !== undefined && impurity !== undefined) {
    throw new SojournError(
      'INVALID_ARGUMENT',
      `The ${noun} ${name} uses ${impurity}, so ${effect} with no write, which ` +
        'live queries would miss. Give the entry an expiry, or let a write change a field.',
    );
  }
  const because = obstacleOf(visitor);
  if (because !== undefined)
    monitor.log.info({ rule: name, because }, `a ${noun} needs the sandbox, which is slower`);
  return compiled;
}
