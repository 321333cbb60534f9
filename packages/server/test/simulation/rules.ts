// The client `u` is signed in. It may neither read nor replace what the client `z` wrote last.
import { Claims } from '../../src/rules/claims.js';
import { RuleBook } from '../../src/rules/rule-book.js';
import { SignIn } from '../../src/rules/sign-in.js';
import { Quota } from '../../src/sandbox/quota.js';
import { FLEETING, MAPS, type Operation } from './operations.js';

export const isVisible = (marks) => !marks.at(-1).startsWith('z');

const PLAIN = {
  read: (marks, _key, user) => !marks.at(-1).startsWith(user.facts.foe),
  write: ({ before }, user) => before === undefined || !before.at(-1).startsWith(user.facts.foe),
};
const SANDBOXED = {
  read: (marks) => /^[^z]/.test(marks.at(-1)),
  write: ({ before }) => before === undefined || /^[^z]/.test(before.at(-1)),
};

/** Nearly every write overlaps what they read, and most change them, though never in what the rules use. */
const FACTS = {
  maps: ['a', 'b'],
  of: ({ a, b }) => ({ foe: 'z', first: [...a.values({ limit: 1 })], size: b.size }),
};

export function signInTo(services, hasFacts: boolean) {
  const rules = { a: PLAIN, b: PLAIN, c: SANDBOXED, [FLEETING]: { write: () => true } };
  // With no facts of the server's, the claim of that name counts.
  const claims = new Claims({ sub: 'u', exp: 2e9, facts: { foe: hasFacts ? 'u' : 'z' } });
  const book = new RuleBook(services.runner, rules, hasFacts ? FACTS : undefined);
  const signIn = new SignIn(book, claims, services.limits);
  signIn.open(services.factsKeeper.keeperFor(new Quota()));
  return signIn;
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
