import { ruledScene } from './users.js';

export const FACTS = {
  maps: ['members'],
  of: ({ members }, user) => {
    const own = [...members.values({ prefix: `${user.sub}/` })];
    return { orgs: own.map((member) => member.org), colours: own.map((member) => member.colour) };
  },
};

export const ORG_RULES = {
  read: (issue, _key, user) => user.facts.orgs.includes(issue.org),
  write: ({ before, after }, user) =>
    [before, after].every((issue) => issue === undefined || user.facts.orgs.includes(issue.org)),
};

/** A server whose map `issues` follows the memberships. */
export async function factsScene(options = {}, rules = { issues: ORG_RULES }) {
  const scene = await ruledScene(rules, { facts: FACTS, ...options });
  const members = scene.admin.map('members');
  return {
    ...scene,
    members,
    issues: scene.admin.map('issues'),
    add: (user, org, more = {}) => members.set(`${user}/${org}`, { user, org, ...more }),
    remove: (user, org) => members.delete(`${user}/${org}`),
  };
}
