// The client `u` is signed in. It may neither read nor replace what the client `z` wrote last.
import { Claims } from '../../src/rules/claims.js';
import { RuleBook } from '../../src/rules/rule-book.js';
import { SignIn } from '../../src/rules/sign-in.js';
import { FLEETING, MAPS, type Operation } from './operations.js';

export const isVisible = (marks) => !marks.at(-1).startsWith('z');

const PLAIN = {
  read: (marks, _key, user) => !marks.at(-1).startsWith(user.foe),
  write: ({ before }, user) => before === undefined || !before.at(-1).startsWith(user.foe),
};
const SANDBOXED = {
  read: (marks) => /^[^z]/.test(marks.at(-1)),
  write: ({ before }) => before === undefined || /^[^z]/.test(before.at(-1)),
};

export function signInTo(services) {
  const rules = { a: PLAIN, b: PLAIN, c: SANDBOXED, [FLEETING]: { write: () => true } };
  const claims = new Claims({ sub: 'u', exp: 2e9, foe: 'z' });
  return new SignIn(new RuleBook(services.runner, rules), claims, services.limits);
}

/** The operation on the entries that the user sees. It fails whole if it writes a hidden one. */
export function underRules(operation: Operation): Operation {
  const model = (state) => {
    const visible = (map) => Object.entries(state[map]).filter(([, marks]) => isVisible(marks));
    const seen = Object.fromEntries(MAPS.map((map) => [map, Object.fromEntries(visible(map))]));
    const answer = operation.model(seen);
    const hidden = (map) => Object.entries(state[map]).filter(([, marks]) => !isVisible(marks));
    if (MAPS.some((map) => hidden(map).some(([key]) => key in seen[map]))) return 'FORBIDDEN';
    for (const map of operation.writes ? MAPS : [])
      state[map] = { ...seen[map], ...Object.fromEntries(hidden(map)) };
    return answer;
  };
  return { ...operation, model };
}
