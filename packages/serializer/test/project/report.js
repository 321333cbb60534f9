import { closure, serialize } from '@sojourn/serializer';

export const USER = { name: '__ada', age: 36, tags: ['a'] };

/** For each case, what it gives here, and either its serialized closure or the refusal. */
export function report(cases) {
  const outcomes = Object.entries(cases).map(([name, [visitor, captures]]) => {
    const outcome = { local: visitor(USER), text: String(visitor) };
    try {
      return [name, { ...outcome, bytes: [...serialize(closure(visitor, captures))] }];
    } catch ({ code, message }) {
      return [name, { ...outcome, code, message }];
    }
  });
  return JSON.stringify(Object.fromEntries(outcomes));
}
