import { unavailable } from '../failures.js';
import { channelOf, type Keyspace } from './layout.js';
import type { Notices } from './notices.js';
import type { Router } from './router.js';
import { MapScript } from './script.js';

/** After a conflict or a wait, this many claims in a row must find the map free. */
const QUIET_CLAIMS = 4;
/** A waiter is woken by a notice. It asks this often too, in case the notice is lost. */
const ASK_AGAIN_MS = 100;
const MAX_STRETCH = 64;

/** A queue of `{ server, ticket, ms, ends }`. The first has the lease, and only it has `ends`. The stored names say `turn`. */
export const LEASES_LUA = `
local function now()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

local function loadLeases()
  local stored = redis.call('GET', TURNS)
  if not stored then return {} end
  local leases = cmsgpack.unpack(stored)
  if leases[1].ends <= now() then table.remove(leases, 1) end
  return leases
end

local function leaveLeases(leases, server)
  for index = #leases, 1, -1 do
    if leases[index].server == server then table.remove(leases, index) end
  end
end

local function saveLeases(leases, channel)
  if #leases == 0 then return redis.call('DEL', TURNS) end
  if not leases[1].ends then
    leases[1].ends = now() + leases[1].ms
    redis.pcall('SPUBLISH', channel, 'turn ' .. leases[1].ticket)
  end
  local life = 10000
  for _, lease in ipairs(leases) do life = life + lease.ms end
  redis.call('SET', TURNS, cmsgpack.pack(leases), 'PX', life)
end
`;

/** Answers 0 when the ticket has the lease, or else the time that the current lease has left. */
const CLAIM = new MapScript(
  'maintain',
  `${LEASES_LUA}
local channel, server, ticket, ms = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4])
local leases, mine = loadLeases(), nil
for _, lease in ipairs(leases) do
  if lease.ticket == ticket then mine = lease end
end
if not mine then
  leaveLeases(leases, server)
  mine = { server = server, ticket = ticket }
  leases[#leases + 1] = mine
end
mine.ms = ms
if leases[1] == mine then mine.ends = now() + ms end
saveLeases(leases, channel)
return leases[1] == mine and 0 or math.max(1, leases[1].ends - now())
`,
);

const RELEASE = new MapScript(
  'maintain',
  `${LEASES_LUA}
local leases = loadLeases()
if leases[1] and leases[1].ticket == ARGV[2] then table.remove(leases, 1) end
saveLeases(leases, ARGV[1])
`,
);

interface Contention {
  keyspace: Keyspace;
  readonly stopListening: () => void;
  quietClaimsLeft: number;
  /** Doubles each time that a lease ran out before its commit, so that slow rounds get through. */
  stretch: number;
  ticket: string | undefined;
  /** Nothing has claimed the map since the last sweep. */
  isIdle: boolean;
}

/**
 * A claim costs nothing until this server loses a commit to another. From then on it queues in
 * Redis; its leases make the others lose, so they queue too, until the map is calm again.
 */
export class Leases {
  readonly #router: Router;
  readonly #notices: Notices;
  readonly #server: string;
  readonly #contentions = new Map<string, Contention>();
  #tickets = 0;

  constructor(router: Router, notices: Notices, server: string) {
    this.#router = router;
    this.#notices = notices;
    this.#server = server;
  }

  async claim(map: string, ms: number): Promise<void> {
    const contention = this.#contentions.get(map);
    if (!contention) return;
    contention.isIdle = false;
    if (contention.ticket === undefined) contention.quietClaimsLeft--;
    contention.ticket ??= `${this.#server}.${++this.#tickets}`;
    const { keyspace, ticket } = contention;
    const args = [channelOf(keyspace), this.#server, ticket, Math.ceil(ms * contention.stretch)];
    let granted = false;
    let wake = (): void => {};
    const stopWaiting = this.#notices.onLease(ticket, () => {
      granted = true;
      wake();
    });
    try {
      while (!granted) {
        const left = (await CLAIM.run(this.#router, keyspace, { args })) as number;
        if (left === 0) return;
        contention.quietClaimsLeft = QUIET_CLAIMS;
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
    const contention = this.#contentions.get(map);
    if (contention?.ticket === undefined) return;
    const args = [channelOf(contention.keyspace), contention.ticket];
    // If this fails, the lease runs out by itself.
    RELEASE.run(this.#router, contention.keyspace, { args }).catch(() => {});
    this.#end(map, contention);
  }

  /** The commit script has ended the lease, and found no conflict on this map. */
  ended(map: string): void {
    const contention = this.#contentions.get(map);
    if (!contention) return;
    contention.stretch = 1;
    this.#end(map, contention);
  }

  conflicted(map: string, keyspace: Keyspace): void {
    const contention = this.contend(map, keyspace);
    if (contention.ticket !== undefined) {
      contention.stretch = Math.min(2 * contention.stretch, MAX_STRETCH);
    }
    contention.ticket = undefined;
  }

  /** Makes the next claims queue in Redis. */
  contend(map: string, keyspace: Keyspace): Contention {
    const contention = this.#contentions.get(map) ?? {
      keyspace,
      stopListening: this.#notices.listen(map),
      quietClaimsLeft: 0,
      stretch: 1,
      ticket: undefined,
      isIdle: false,
    };
    this.#contentions.set(map, contention);
    contention.keyspace = keyspace;
    contention.isIdle = false;
    contention.quietClaimsLeft = QUIET_CLAIMS;
    return contention;
  }

  /** Called at each sweep. A map that is no longer written must not stay subscribed. */
  dropIdle(): void {
    for (const [map, contention] of this.#contentions) {
      if (contention.isIdle && contention.ticket === undefined) {
        contention.quietClaimsLeft = 0;
        this.#end(map, contention);
      }
      contention.isIdle = true;
    }
  }

  #end(map: string, contention: Contention): void {
    contention.ticket = undefined;
    if (contention.quietClaimsLeft > 0) return;
    contention.stopListening();
    this.#contentions.delete(map);
  }
}
