// Which claims and facts a rule can depend on. A user who differs only in others sees the same entries,
// so their subscriptions go on after a renewal, a reconnection or a change of those facts.
import { keyName } from '@sojourn/serializer/internal';
import type * as Syntax from 'estree';
import type { ClaimFlow } from './claim-flow.js';
import type { ClaimUse } from './claims.js';

/** These change with each token while the user's rights stay the same. The last four are Entra's and Clerk's. */
const VOLATILE = /^(exp|iat|nbf|jti|nonce|at_hash|c_hash|uti|aio|rh|fva)$/;

/** The fields that one use of the user or of the facts reads. Undefined stands for one that could be any. */
function namesReadBy(
  flow: ClaimFlow,
  node: Syntax.Node,
  parent: Syntax.Node,
): (string | undefined)[] {
  if (node.type === 'ObjectPattern') {
    return node.properties.map((part) =>
      part.type === 'Property' ? keyName(part.key, part.computed) : undefined,
    );
  }
  if (node.type !== 'Identifier' && node.type !== 'MemberExpression') return [undefined];
  if (parent.type === 'MemberExpression' && parent.object === node) {
    const name = keyName(parent.property, parent.computed);
    return [name === undefined || name in Object.prototype ? undefined : name];
  }
  const isFollowed =
    parent.type === 'VariableDeclarator' ||
    (parent.type === 'Property' && parent.value === node && flow.isInPattern(parent)) ||
    ('params' in parent && parent.body !== node) ||
    (parent.type === 'CallExpression' && flow.calleesOf(parent).length > 0);
  return isFollowed ? [] : [undefined];
}

export function findClaimUse(flow: ClaimFlow): ClaimUse {
  const words = new Set(flow.codes.flatMap(({ source }) => source.match(/\w+/g) ?? []));
  const namesIn = (whole: 'user' | 'facts'): Set<string> | undefined => {
    const names = flow.usesOf(whole).flatMap((use) => namesReadBy(flow, ...use));
    return names.every((name) => name !== undefined) ? new Set(names) : undefined;
  };
  const claims = words.has('arguments') ? undefined : namesIn('user');
  return {
    usesClaim: (claim) => claims?.has(claim) ?? (!VOLATILE.test(claim) || words.has(claim)),
    namesFacts: flow.usesOf('facts').length > 0,
    factNames: claims && namesIn('facts'),
  };
}
