import { unavailable } from '../failures.js';
import { channelOf, type Place } from './layout.js';
import type { Notices } from './notices.js';
import type { Router } from './router.js';
import { Script } from './script.js';

/** After a conflict or a wait, this many claims in a row must find the map free. */
const WARY_CLAIMS = 4;
/** A waiter is woken by a notice. It asks this often too, in case the notice is lost. */
const ASK_AGAIN_MS = 100;
const MAX_STRETCH = 64;

/** A queue of `{ server, ticket, ms, ends }`. The first has the turn, and only it has `ends`. */
export const TURNS_LUA = `
local function now()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

local function loadTurns()
  local stored = redis.call('GET', TURNS)
  if not stored then return {} end
  local turns = cmsgpack.unpack(stored)
  if turns[1].ends <= now() then table.remove(turns, 1) end
  return turns
end

local function leaveTurns(turns, server)
  for index = #turns, 1, -1 do
    if turns[index].server == server then table.remove(turns, index) end
  end
end

local function saveTurns(turns, channel)
  if #turns == 0 then return redis.call('DEL', TURNS) end
  if not turns[1].ends then
    turns[1].ends = now() + turns[1].ms
    redis.pcall('SPUBLISH', channel, 'turn ' .. turns[1].ticket)
  end
  local life = 10000
  for _, turn in ipairs(turns) do life = life + turn.ms end
  redis.call('SET', TURNS, cmsgpack.pack(turns), 'PX', life)
end
`;

/** Answers 0 when the ticket has the turn, or else the time that the current turn has left. */
const CLAIM = new Script(
  'tend',
  `${TURNS_LUA}
local channel, server, ticket, ms = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4])
local turns, mine = loadTurns(), nil
for _, turn in ipairs(turns) do
  if turn.ticket == ticket then mine = turn end
end
if not mine then
  leaveTurns(turns, server)
  mine = { server = server, ticket = ticket }
  turns[#turns + 1] = mine
end
mine.ms = ms
if turns[1] == mine then mine.ends = now() + ms end
saveTurns(turns, channel)
return turns[1] == mine and 0 or math.max(1, turns[1].ends - now())
`,
);

const RELEASE = new Script(
  'tend',
  `${TURNS_LUA}
local turns = loadTurns()
if turns[1] and turns[1].ticket == ARGV[2] then table.remove(turns, 1) end
saveTurns(turns, ARGV[1])
`,
);

interface Contest {
  readonly place: Place;
  readonly stopListening: () => void;
  waryClaims: number;
  /** Doubles each time that a turn ran out before its commit, so that slow rounds get through. */
  stretch: number;
  ticket: string | undefined;
}

/**
 * A claim costs nothing until this server loses a commit to another. From then on it queues in
 * Redis; its turns make the others lose, so they queue too, until the map is calm again.
 */
export class Turns {
  readonly #router: Router;
  readonly #notices: Notices;
  readonly #server: string;
  readonly #contests = new Map<string, Contest>();
  #tickets = 0;

  constructor(router: Router, notices: Notices, server: string) {
    this.#router = router;
    this.#notices = notices;
    this.#server = server;
  }

  async claim(map: string, ms: number): Promise<void> {
    const contest = this.#contests.get(map);
    if (!contest) return;
    if (contest.ticket === undefined) contest.waryClaims--;
    contest.ticket ??= `${this.#server}.${++this.#tickets}`;
    const { place, ticket } = contest;
    const args = [channelOf(place), this.#server, ticket, Math.ceil(ms * contest.stretch)];
    let granted = false;
    let wake = (): void => {};
    const stopWaiting = this.#notices.onTurn(ticket, () => {
      granted = true;
      wake();
    });
    try {
      while (!granted) {
        const left = (await CLAIM.run(this.#router, place, { args })) as number;
        if (left === 0) return;
        contest.waryClaims = WARY_CLAIMS;
        if (granted) return;
        await new Promise<void>((resolve) => {
          const timer = setTimeout(resolve, Math.min(left, ASK_AGAIN_MS));
          wake = () => resolve(clearTimeout(timer));
        });
      }
    } catch (error) {
      throw unavailable(error);
    } finally {
      stopWaiting();
    }
  }

  release(map: string): void {
    const contest = this.#contests.get(map);
    if (contest?.ticket === undefined) return;
    const args = [channelOf(contest.place), contest.ticket];
    // If this fails, the turn runs out by itself.
    RELEASE.run(this.#router, contest.place, { args }).catch(() => {});
    this.#end(map, contest);
  }

  /** The commit script has ended the turn. */
  won(map: string): void {
    const contest = this.#contests.get(map);
    if (!contest) return;
    contest.stretch = 1;
    this.#end(map, contest);
  }

  lost(map: string, place: Place): void {
    const contest = this.#contests.get(map) ?? {
      place,
      stopListening: this.#notices.listen(map, place),
      waryClaims: 0,
      stretch: 1,
      ticket: undefined,
    };
    this.#contests.set(map, contest);
    if (contest.ticket !== undefined) contest.stretch = Math.min(2 * contest.stretch, MAX_STRETCH);
    contest.waryClaims = WARY_CLAIMS;
    contest.ticket = undefined;
  }

  #end(map: string, contest: Contest): void {
    contest.ticket = undefined;
    if (contest.waryClaims > 0) return;
    contest.stopListening();
    this.#contests.delete(map);
  }
}
