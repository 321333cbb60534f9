import assert from 'node:assert';
import { setTimeout as pause } from 'node:timers/promises';
import { type Client, connect, type SojournMap } from '@sojourn/client';
import { interleave, milliseconds, rate } from '../measure.js';
import { Sojourn, visit } from '../peers/sojourn.js';
import { type Account, accountOf, batchesOf, keyOf, randomBelow } from '../records.js';
import { atMost, compare } from '../report.js';

const SIZE = 100_000;
const IN_FLIGHT = 64;
const MOST_TEAMS = 10_000;
/** A connection may not hold them all. */
const SUBSCRIPTIONS_PER_CONNECTION = 2500;
const LONGEST_SILENCE_MS = 60_000;
/** Lets the server drop a turn's subscriptions, which would otherwise slow the turn with none. */
const SETTLE_MS = 500;

/** Its team is in a field, in a list and at the start of its key, so that every form finds it. */
interface Member extends Account {
  team: string;
  groups: string[];
}

const FORMS = {
  '`===`': (map: SojournMap<Member>, team: string) =>
    map
      .with({ team })
      .query()
      .filter((member) => member.team === team),
  '`includes`': (map: SojournMap<Member>, team: string) =>
    map
      .with({ team })
      .query()
      .filter((member) => member.groups.includes(team)),
  '`key.startsWith`': (map: SojournMap<Member>, team: string) =>
    map
      .with({ team })
      .query()
      .filter((_member, key) => key.startsWith(team)),
  'a `prefix` range': (map: SojournMap<Member>, team: string) => map.query({ prefix: team }),
};
type Form = keyof typeof FORMS;

interface League {
  readonly name: string;
  readonly teams: readonly string[];
  write(): Promise<unknown>;
}

/** Each member is in one team, so each write matches one team's subscription. */
async function loadLeague(db: Client, count: number): Promise<League> {
  const name = `teams${count}`;
  // With the slash, no team's name is the start of another's.
  const teams = Array.from({ length: count }, (_, index) => `team${index}/`);
  const members = Array.from({ length: SIZE }, (_, index): [string, Member] => {
    const team = teams[index % count] as string;
    return [team + keyOf(index), { ...accountOf(index), team, groups: ['everyone', team] }];
  });
  const map = db.map<Account>(name);
  await map.setMany(members);
  const keys = members.map(([key]) => key);
  return { name, teams, write: () => visit(map, keys[randomBelow(SIZE)] as string, 1) };
}

/** Subscribers of whom one hears of each write. */
export class Audience {
  #heard = 0;
  #lastActiveAt = 0;

  hear(): void {
    this.#heard++;
    this.#lastActiveAt = performance.now();
  }

  /** Counts until the last change has reached its subscriber, and then closes the listeners. */
  async rateOf(write: () => Promise<unknown>, listeners: { close(): unknown }[]): Promise<number> {
    let written = 0;
    const startedAt = performance.now();
    await rate(IN_FLIGHT, () => {
      written++;
      return write();
    });
    this.#lastActiveAt = performance.now();
    while (this.#heard < written && performance.now() - this.#lastActiveAt < LONGEST_SILENCE_MS)
      await pause(10);
    const seconds = (this.#lastActiveAt - startedAt) / 1000;
    await Promise.all(listeners.map((listener) => listener.close()));
    assert.equal(this.#heard, written, `${this.#heard} changes arrived for ${written} writes`);
    await pause(SETTLE_MS);
    return written / seconds;
  }
}

async function watchedRate(url: string, league: League, form: Form): Promise<number> {
  const audience = new Audience();
  const subscribe = (map: SojournMap<Member>, team: string) =>
    FORMS[form](map, team).subscribe(
      ({ value, previous }) => {
        assert(value?.team === team && value.visits === (previous as Member).visits + 1);
        audience.hear();
      },
      { initial: false },
    );
  const listeners: Client[] = [];
  for (const teams of batchesOf(league.teams, SUBSCRIPTIONS_PER_CONNECTION)) {
    const listener = await connect(url);
    listeners.push(listener);
    await Promise.all(teams.map((team) => subscribe(listener.map(league.name), team)));
  }
  return audience.rateOf(league.write, listeners);
}

/** Each resumes from a change of its own, as after a restart. Resolves to the time until all have caught up. */
async function resumeAll({ db, url }: Sojourn, league: League): Promise<number> {
  const count = Math.ceil(league.teams.length / SUBSCRIPTIONS_PER_CONNECTION);
  const listeners = await Promise.all(Array.from({ length: count }, () => connect(url)));
  const queryOf = (team: string, at: number) =>
    FORMS['`===`']((listeners[at % count] as Client).map(league.name), team);
  // A cursor is good only for the query that made it.
  const cursors = new Map<string, string>();
  const earlier = await Promise.all(
    league.teams.map((team, at) =>
      queryOf(team, at).subscribe(({ cursor }) => void cursors.set(team, cursor), {
        initial: false,
      }),
    ),
  );
  const members = league.teams.map((team, at) => team + keyOf(at));
  for (const batch of batchesOf(members, IN_FLIGHT))
    await Promise.all(batch.map((key) => visit(db.map(league.name), key, 1)));
  while (cursors.size < league.teams.length) await pause(10);
  await Promise.all(earlier.map((subscription) => subscription.close()));
  await Promise.all(Array.from({ length: IN_FLIGHT }, league.write));
  await pause(SETTLE_MS);
  let heard = 0;
  const resume = (team: string, at: number) =>
    queryOf(team, at).subscribe(() => void heard++, { after: cursors.get(team) as string });
  const took = await milliseconds(
    () => Promise.all(league.teams.map(resume)),
    () => assert(heard > 0, 'no subscriber heard of a change'),
  );
  await Promise.all(listeners.map((listener) => listener.close()));
  return took;
}

export async function subscriptions(): Promise<void> {
  const sojourn = await Sojourn.start();
  const report = async (league: League, form: Form, target?: number): Promise<void> => {
    const { watched, unwatched } = await interleave({
      watched: () => watchedRate(sojourn.url, league, form),
      unwatched: () => rate(IN_FLIGHT, league.write),
    });
    const count = league.teams.length.toLocaleString('en');
    const work = `Updates with ${count} subscriptions by ${form}, one matching each`;
    compare(work, '/s', watched, ['With none', unwatched], target);
  };
  await report(await loadLeague(sojourn.db, 100), '`===`');
  await report(await loadLeague(sojourn.db, 1000), '`===`', 0.5);
  const largest = await loadLeague(sojourn.db, MOST_TEAMS);
  for (const form of Object.keys(FORMS) as Form[]) await report(largest, form, 0.7);
  const { resumed } = await interleave({ resumed: () => resumeAll(sojourn, largest) });
  atMost('10,000 subscriptions resume at once, each from another change', 'ms', resumed);
  await sojourn.stop();
}
