// A call in a round builds on writes that are not durable yet, and the kept facts know nothing of those.
// If one of them may change its user's facts, the call waits until it is durable. Otherwise an admin who
// is being removed could add themselves again, in the same commit and after the removal.
import type { SignIn } from '../rules/sign-in.js';
import type { MapState, StagedWrites } from '../transaction/map-state.js';
import type { PendingWrites } from '../transaction/pending-writes.js';
import type { Call } from './call.js';
import type { Round } from './round.js';

/** With more to test at once, it is cheaper to wait for them. */
const MAX_TESTED_WRITES = 256;

export class StagedFacts {
  /** For each map of the facts. A part stays here if it is committed during the round, after the facts were checked. */
  readonly #parts = new Map<MapState, Set<StagedWrites>>();
  readonly #round: Round;
  readonly #unsettled: readonly MapState[];
  /** How many writes of each part are known to leave a user's facts alone. */
  readonly #tested = new Map<SignIn, Map<StagedWrites, number>>();

  /** Before the facts are checked. */
  constructor(round: Round, mapsOfFacts: readonly string[]) {
    this.#round = round;
    this.#unsettled = round.maps.filter((map) => !map.isSettled);
    for (const map of mapsOfFacts.map(round.context.mapNamed))
      this.#parts.set(
        map,
        new Set([map.committing, map.open].filter((part) => part !== undefined)),
      );
  }

  holdsUp({ factsCheck, maps: own }: Call, pending: PendingWrites | undefined): boolean {
    // The call's triggers may read any map of the round.
    const maps = this.#round.hasTriggers ? this.#round.maps : own;
    const isBuiltOn = (map: MapState): boolean =>
      !map.isSettled || this.#unsettled.includes(map) || pending?.touch(map) === true;
    // A call that sees only durable state comes before all that is staged, as far as anyone can tell.
    if (factsCheck === undefined || !maps.some(isBuiltOn)) return false;
    for (const [map, parts] of this.#parts) {
      if (pending?.touch(map)) return true;
      if (map.open !== undefined) parts.add(map.open);
      for (const part of parts)
        if (!factsCheck.stillHolds || this.#mayChange(factsCheck.signIn, part)) return true;
    }
    return false;
  }

  #mayChange(user: SignIn, part: StagedWrites): boolean {
    const tested = this.#tested.get(user) ?? new Map<StagedWrites, number>();
    const from = tested.get(part) ?? 0;
    const { writes, map } = part;
    if (writes.length - from > MAX_TESTED_WRITES) return true;
    this.#tested.set(user, tested.set(part, writes.length));
    return user.facts?.mayChangeBy(map.name, writes.slice(from)) ?? false;
  }
}
