/** A fault in the server's own code. A client hears of it as `INTERNAL`. */
export class BrokenInvariant extends Error {}

export function invariant(holds: boolean, statement: string): asserts holds {
  if (!holds) throw new BrokenInvariant(`Broken invariant: ${statement}`);
}

/** In place of a cast that takes `undefined` out of a type. */
export function required<Value>(value: Value | undefined, statement: string): Value {
  invariant(value !== undefined, statement);
  return value;
}

/** Ends a switch, which then fails to compile when a case is missing. */
export function unreachable(value: never): never {
  throw new BrokenInvariant(`No case for ${JSON.stringify((value as { kind?: unknown }).kind)}`);
}
