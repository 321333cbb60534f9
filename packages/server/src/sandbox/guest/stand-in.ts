const MAX_USES = 100_000;

/** Thrown through the visitor to end a discovery run early. */
export const END_OF_DISCOVERY = 'This run of the transaction is discarded.';

/** Puts up with most things that a visitor does to a value, so that it gets to its next key. */
export function makeStandIn(): unknown {
  let uses = 0;
  const use = (): unknown => {
    if (++uses > MAX_USES) throw END_OF_DISCOVERY;
    return standIn;
  };
  const standIn: unknown = new Proxy(() => {}, {
    get(_target, name) {
      // A key that is made from a value is not worth fetching.
      if (name === Symbol.toPrimitive) return (hint: string) => (hint === 'string' ? use() : NaN);
      return name === Symbol.iterator ? () => [].values() : use();
    },
    apply: use,
    set: () => true,
  });
  return standIn;
}
