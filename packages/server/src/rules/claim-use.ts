// Which claims a rule can depend on. A token that differs only in other claims shows the same entries,
// so its subscriptions go on after a renewal or a reconnection.
import { keyName } from '@sojourn/serializer/internal';
import type * as Syntax from 'estree';
import type { ClaimFlow } from './claim-flow.js';

/** These change with each token while the user's rights stay the same. The last four are Entra's and Clerk's. */
const VOLATILE = /^(exp|iat|nbf|jti|nonce|at_hash|c_hash|uti|aio|rh|fva)$/;

/** The claims that one use of the user reads. Undefined stands for a claim that could be any. */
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
  if (node.type !== 'Identifier') return [undefined];
  if (parent.type === 'MemberExpression' && parent.object === node) {
    const name = keyName(parent.property, parent.computed);
    return [name === undefined || name in Object.prototype ? undefined : name];
  }
  const isFollowed =
    parent.type === 'VariableDeclarator' ||
    ('params' in parent && parent.body !== node) ||
    (parent.type === 'CallExpression' && flow.calleesOf(parent).length > 0);
  return isFollowed ? [] : [undefined];
}

export function findClaimUse(flow: ClaimFlow): (claim: string) => boolean {
  const words = new Set(flow.codes.flatMap(({ source }) => source.match(/\w+/g) ?? []));
  const names = new Set(flow.usesOfUser().flatMap((use) => namesReadBy(flow, ...use)));
  if (!names.has(undefined) && !words.has('arguments')) return (claim) => names.has(claim);
  return (claim) => !VOLATILE.test(claim) || words.has(claim);
}
