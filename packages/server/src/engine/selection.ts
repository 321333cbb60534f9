// Chooses the calls that go next. A caller's calls on a map take effect in the order made wherever
// that order could show, and accounts share each round by their recent use of the sandbox.
import { ABANDONED } from '../base/errors.js';
import type { Quota } from '../sandbox/quota.js';
import type { MapState } from '../transaction/map-state.js';
import type { Call } from './call.js';
import type { Caller } from './caller.js';

const LOAD_DECAY = 0.99;
/** A smaller round would cost more for itself than the overlap saves. */
const MIN_SPLIT = 16;
/** Planning a query, or starting a live one, takes about 0.1 ms of the turn in which it gets its snapshot. */
const MAX_ROUND_SNAPSHOTS = 32;

/** No call of one list depends on a call of the other. */
export interface Selection {
  /** Each caller's are in its order. */
  readonly calls: Call[];
  readonly detached: Call[];
  /** Maps with entries to expire. */
  readonly expiring: MapState[];
}

/** A caller's earlier calls on one map that are not running now, which its later ones must not overtake. */
class Obstacles {
  readonly #keys = new Set<string>();
  #anyWrite = false;
  #wholeRead = false;
  #wholeWrite = false;

  add({ keys, writes }: Call): void {
    this.#anyWrite ||= writes;
    if (keys !== null) for (const key of keys) this.#keys.add(key);
    else if (writes) this.#wholeWrite = true;
    else this.#wholeRead = true;
  }

  block({ keys, writes }: Call): boolean {
    if (this.#wholeWrite || (writes && this.#wholeRead)) return true;
    if (keys === null) return writes ? this.#keys.size > 0 : this.#anyWrite;
    return keys.some((key) => this.#keys.has(key));
  }
}

export class Selector {
  /** Each map's calls in the order made. Those that are done are dropped now and then. */
  readonly #queues = new Map<MapState, Call[]>();
  /** Maps that may have a call to select. Those that have waited longest come first. */
  readonly #ready = new Set<MapState>();
  /** Maps with calls that wait for their caller to read, or for a slow call of its account to end. */
  readonly #paused = new Set<MapState>();
  /** Looks at the paused calls again. */
  readonly resume: () => void;
  /** The most calls that were under way at once, lately. */
  #load = 0;

  /** `wake` is called when a caller that was held back may go on. */
  constructor(wake: () => void) {
    this.resume = () => {
      for (const map of this.#paused) this.#ready.add(map);
      this.#paused.clear();
      wake();
    };
  }

  get hasReadyMaps(): boolean {
    return this.#ready.size > 0;
  }

  add(map: MapState): void {
    this.#ready.add(map);
  }

  enqueue(call: Call): void {
    for (const map of call.maps) {
      const queue = this.#queues.get(map);
      if (queue === undefined) this.#queues.set(map, [call]);
      else queue.push(call);
      this.#ready.add(map);
    }
  }

  /** The map's calls that are not done. */
  callsOf(map: MapState): readonly Call[] {
    const calls = this.#queues.get(map)?.filter(({ state }) => state !== 'done') ?? [];
    if (calls.length === 0) this.#queues.delete(map);
    else this.#queues.set(map, calls);
    return calls;
  }

  hasQueuedCalls(map: MapState): boolean {
    return this.#queues.get(map)?.some(({ state }) => state === 'queued') ?? false;
  }

  select(maxKeys: number): Selection {
    const selection: Selection = { calls: [], detached: [], expiring: [] };
    const { byCaller, reserved, pending } = this.#gather(selection.expiring);
    const callers = [...byCaller.keys()];
    if (callers.length > 1) {
      const now = performance.now();
      const usage = new Map(callers.map((caller) => [caller, caller.quota.usage(now)]));
      callers.sort((a, b) => (usage.get(a) as number) - (usage.get(b) as number));
    }
    this.#load = Math.max(pending, this.#load * LOAD_DECAY);
    // With half of the calls in a round, one half runs while the other is synced and answered.
    const roundKeys = Math.min(maxKeys, Math.max(MIN_SPLIT, this.#load / 2));
    const connections = new Map<Quota, number>();
    for (const { quota } of callers) connections.set(quota, (connections.get(quota) ?? 0) + 1);
    for (const caller of callers) {
      const fraction = 1 / connections.size / (connections.get(caller.quota) ?? 1);
      const share = { keys: roundKeys * fraction, snapshots: MAX_ROUND_SNAPSHOTS * fraction };
      this.#selectFrom(caller, byCaller.get(caller) as Call[], share, reserved, selection);
    }
    for (const map of reserved) this.#ready.add(map);
    return selection;
  }

  /** Takes the ready maps that are free, and every free map that a call links to one of them. */
  #gather(expiring: MapState[]): {
    byCaller: Map<Caller, Call[]>;
    reserved: Set<MapState>;
    pending: number;
  } {
    const byCaller = new Map<Caller, Call[]>();
    const linking = new Set<Call>();
    // These maps are kept free for a call that waits for its other maps, which might otherwise never all be free.
    const reserved = new Set<MapState>();
    let pending = 0;
    for (const map of this.#ready) {
      if (map.isBusy) continue;
      if (map.mustExpire) expiring.push(map);
      for (const call of this.callsOf(map)) {
        if (call.maps.length > 1) {
          if (linking.has(call)) continue;
          linking.add(call);
          for (const other of call.maps) this.#ready.add(other);
          const waits = call.state === 'queued' && call.maps.some(({ isBusy }) => isBusy);
          if (waits) for (const other of call.maps) reserved.add(other);
        }
        const calls = byCaller.get(call.caller);
        if (calls === undefined) byCaller.set(call.caller, [call]);
        else calls.push(call);
        pending++;
      }
    }
    this.#ready.clear();
    if (linking.size > 0)
      for (const calls of byCaller.values()) calls.sort((a, b) => a.order - b.order);
    return { byCaller, reserved, pending };
  }

  #selectFrom(
    caller: Caller,
    calls: readonly Call[],
    share: { readonly keys: number; readonly snapshots: number },
    reserved: ReadonlySet<MapState>,
    selection: Selection,
  ): void {
    if (caller.closed) {
      for (const call of calls) if (call.state === 'queued') call.abandon(ABANDONED);
      return;
    }
    const { throttled } = caller.quota;
    if (caller.congested) {
      for (const call of calls) this.#pause(call);
      return;
    }

    let obstacles: Map<MapState, Obstacles> | undefined;
    let { keys: room, snapshots } = share;
    let hasSuspect = false;
    for (let index = 0; index < calls.length; index++) {
      const call = calls[index] as Call;
      if (room <= 0 || snapshots <= 0) {
        this.#keepReady(calls, index);
        return;
      }
      if (call.state === 'staged') continue;
      const { escalation, route } = call;
      // The caller's other visitors wait until its suspect has run alone.
      const needsSandbox = escalation.tier !== 'interpreter';
      const isPaused = needsSandbox && (throttled || (hasSuspect && !escalation.isolation));
      if (isPaused) this.#pause(call);
      hasSuspect ||= escalation.isolation === 'suspect' && route === 'own process';
      const isHeld =
        call.state !== 'queued' ||
        isPaused ||
        (reserved.size > 0 && call.maps.some((map) => reserved.has(map))) ||
        (obstacles !== undefined && call.maps.some((map) => obstacles?.get(map)?.block(call)));
      if (!isHeld && route === 'shared round') {
        call.moveTo('running');
        selection.calls.push(call);
        room -= Math.max(1, call.keys?.length ?? 1);
        continue;
      }
      if (!isHeld && !followsUndurable(call, calls, index)) {
        call.moveTo('detached');
        selection.detached.push(call);
        // Short queries end within this turn, so they too are answered a share at a time.
        if (call.request.kind === 'snapshot') {
          room--;
          snapshots--;
        }
      }
      obstacles ??= new Map();
      for (const map of call.maps) {
        if (!obstacles.has(map)) obstacles.set(map, new Obstacles());
        obstacles.get(map)?.add(call);
      }
    }
  }

  /** For the calls from `start` on, which are left for a later round. Most share their map. */
  #keepReady(calls: readonly Call[], start: number): void {
    let last: MapState | undefined;
    for (let index = start; index < calls.length; index++) {
      const { map } = calls[index] as Call;
      if (map !== last) this.#ready.add(map);
      last = map;
    }
  }

  #pause({ caller, map }: Call): void {
    this.#paused.add(map);
    caller.onWake(this.resume);
  }
}

/** A detached call reads the store, which must hold its caller's earlier calls on its maps. */
function followsUndurable({ maps, writes }: Call, calls: readonly Call[], index: number): boolean {
  for (let earlier = 0; earlier < index; earlier++) {
    const { state, maps: others, delivery } = calls[earlier] as Call;
    // All that is left of that call is its receipt, which only a later write must not overtake.
    if (delivery.earlyAnswer !== undefined && !writes) continue;
    if ((state === 'running' || state === 'staged') && others.some((map) => maps.includes(map))) {
      return true;
    }
  }
  return false;
}
