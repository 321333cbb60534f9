// The token lists the user's organisations.
export default {
  issues: {
    read: (issue, _key, user) => user.orgs.includes(issue.org),
    write: ({ before, after }, user) =>
      [before, after].every((issue) => issue === undefined || user.orgs.includes(issue.org)),
  },
};
