// The same organisations as bench/rules-with-claims.js has, from a map of memberships.
export const facts = {
  maps: ['members'],
  of: ({ members }, user) => ({
    orgs: [...members.values({ prefix: `${user.sub}/` })].map((member) => member.org),
  }),
};

export default {
  issues: {
    read: (issue, _key, user) => user.facts.orgs.includes(issue.org),
    write: ({ before, after }, user) =>
      [before, after].every((issue) => issue === undefined || user.facts.orgs.includes(issue.org)),
  },
};
