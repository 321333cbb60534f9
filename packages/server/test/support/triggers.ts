import { closure } from '@sojourn/client';

/** The same trigger, in a form that the interpreter cannot run. */
export function sandboxed(trigger) {
  const inner = closure(trigger);
  return closure((change, maps) => /./.test('x') && inner(change, maps), { inner });
}

export const PATHS = [
  ['the interpreter', (trigger) => trigger],
  ['the sandbox', sandboxed],
];

/** Keeps the number of entries, and how often one has expired. */
export const COUNT = ({ before, after, cause }, { totals }) => {
  const growth = Number(after !== undefined) - Number(before !== undefined);
  totals.set('size', (totals.get('size') ?? 0) + growth);
  if (cause === 'expiry') totals.set('expired', (totals.get('expired') ?? 0) + 1);
};

export const objectOf = async (map) => Object.fromEntries(await map.query().entries());
