import type { SojournError } from '@sojourn/serializer';
import type { LogLine } from '@sojourn/serializer/protocol';
import { required } from '../base/invariant.js';
import { newSeed } from '../base/seed.js';
import type { CheckedVisitor } from '../code/registry.js';
import { GiveUp } from '../interpreter/budget.js';
import type { Entry, KeyedValue } from '../model/entry.js';
import { ReadSet } from '../model/read-set.js';
import type { Subject } from '../model/rule-arguments.js';
import type { SpanRead } from '../model/spans.js';
import {
  entryOfWrite,
  READING_WAY_OUT,
  TRANSACTION_WAY_OUT,
  type TransactionWrite,
} from '../model/writes.js';
import type { Policy, PolicySource } from '../rules/policies.js';
import { NEVER_ABORTED } from '../runner/job.js';
import { Quota } from '../sandbox/quota.js';
import type { Asking, Check, Inquiry } from './inquiry.js';
import type { Change, MapState } from './map-state.js';
import type { ReadSource } from './staged-spans.js';
import type { Workspace } from './workspace.js';
import type { WriteBudget } from './write-budget.js';

/** On whose behalf a transaction runs. */
export interface Principal {
  /** Shared with the other connections of its account. */
  readonly quota: Quota;
  /** Undefined if no rules bind it. */
  readonly signIn: PolicySource | undefined;
  /** Of a signed-in user, for all their connections. */
  readonly budget: WriteBudget | undefined;
  /** Aborts when the result is no longer wanted. */
  readonly signal: AbortSignal;
  /** Whether it may read every entry of these maps. Otherwise it is told little of their triggers. */
  readsAll?(maps: readonly string[]): boolean;
}

const SERVER: Principal = {
  quota: new Quota(),
  signIn: undefined,
  budget: undefined,
  signal: NEVER_ABORTED,
};

/** What is known of a transaction before it runs. */
export interface Footprint {
  readonly writes: boolean;
  /** Of its one map. Null if it may touch any key. */
  readonly keys: readonly string[] | null;
  readonly visitors: readonly CheckedVisitor[];
  /** For a write that creates an entry only if there is none: what it does where a hidden entry is. */
  readonly ifHidden?: 'skip' | 'refuse' | undefined;
  /**
   * A backup holds what the triggers wrote, so its entries fire none. With a `refusal`, the caller may
   * restore only to a map that has no triggers to go round.
   */
  readonly restore?: { readonly refusal: SojournError | undefined } | undefined;
}

/** One atomic piece of work on some maps, through all of its runs: what it may see, and what it has read. */
export class Transaction implements ReadSource {
  readonly principal: Principal;
  /** Each once. */
  readonly maps: readonly MapState[];
  readonly writes: boolean;
  readonly keys: readonly string[] | null;
  readonly visitors: readonly CheckedVisitor[];
  readonly ifHidden: Footprint['ifHidden'];
  readonly restore: Footprint['restore'];
  /** The same for all its runs, or a run would never find loaded a random key that the last one named. */
  readonly seed = newSeed();
  /** For a signed-in user: one for each map, by the claims and facts that the transaction is judged by. */
  policies: readonly Policy[] | undefined;
  /** The encoded claims and facts that go with `policies`. */
  user: Uint8Array | undefined;
  /** What the triggers of its last run printed, if its caller may see that. */
  printed: LogLine[] | null = null;
  /** Whether a read rule hides entries from it. */
  isFiltered = false;
  /** Whether the interpreter cannot be relied on for the read rule, so that a round must ask beforehand. */
  needsVerdicts = false;
  #reads: Map<MapState, ReadSet> | undefined;
  /** The read rule's verdicts that were asked for beforehand, by the identity of the entry. */
  #verdicts: WeakMap<Entry, boolean> | undefined;

  constructor(principal: Principal, maps: readonly MapState[], footprint: Footprint) {
    this.principal = principal;
    this.maps = maps;
    this.writes = footprint.writes;
    this.keys = footprint.keys;
    this.visitors = footprint.visitors;
    this.ifHidden = footprint.ifHidden;
    this.restore = footprint.restore;
    if (principal.signIn !== undefined) this.judgeBy(principal.signIn);
  }

  /** For what triggers read, which no rule hides from them. */
  static ofServer(maps: readonly MapState[]): Transaction {
    return new Transaction(SERVER, maps, { writes: true, keys: null, visitors: [] });
  }

  /** Only between two runs. */
  judgeBy(source: PolicySource): void {
    this.policies = this.maps.map(({ name }) => source.policyOf(name));
    this.user = source.user;
    this.isFiltered = this.policies.some(({ visibility }) => visibility !== undefined);
    this.#verdicts = undefined;
    for (const { visibility } of this.policies)
      this.needsVerdicts ||= visibility?.rule?.rule.isInterpretable === false;
  }

  /** For the error of a limit. */
  get wayOut(): string {
    return this.writes ? TRANSACTION_WAY_OUT : READING_WAY_OUT;
  }

  mapAt(position: number): MapState {
    return required(this.maps[position], 'a run uses only the maps of its transaction');
  }

  policyOf(map: MapState): Policy | undefined {
    return this.policies?.[this.maps.indexOf(map)];
  }

  /** A run on snapshots notes all that it reads. A run under the locks notes only what it lacked. */
  readsOf(map: MapState): ReadSet {
    this.#reads ??= new Map();
    const reads = this.#reads.get(map) ?? new ReadSet();
    this.#reads.set(map, reads);
    return reads;
  }

  forgetReads(): void {
    this.#reads = undefined;
  }

  keysIn(map: MapState): Iterable<string> {
    return this.keys ?? this.#reads?.get(map)?.keys ?? [];
  }

  spansIn(map: MapState): Iterable<SpanRead> | undefined {
    return this.#reads?.get(map)?.spans;
  }

  /** Asks the read rules about the keys that the transaction is known to need, which must be loaded. */
  judgeKeys(workspace: Workspace): Check<true> {
    const steps = (inquiry: Inquiry): Asking<true> => this.#judgeKeys(workspace, inquiry);
    const key = this.keys?.length === 1 ? this.keys[0] : undefined;
    if (key === undefined || this.needsVerdicts) return steps;
    // One entry is no cause to pause, so it needs steps only if the sandbox must be asked.
    const entry = workspace.read(this.mapAt(0), key);
    const rule = this.policies?.[0]?.visibility?.rule;
    if (entry === undefined || rule === undefined) return true;
    const verdict = rule.inPlace({ key, value: entry.value });
    if (verdict === undefined) return steps;
    this.#verdicts = new WeakMap().set(entry, verdict);
    return true;
  }

  *#judgeKeys(workspace: Workspace, inquiry: Inquiry): Asking<true> {
    for (const map of this.maps) {
      const rule = this.policyOf(map)?.visibility?.rule;
      if (rule === undefined) continue;
      const entries: Entry[] = [];
      const subjects: KeyedValue[] = [];
      for (const key of this.keysIn(map)) {
        const entry = workspace.read(map, key);
        if (entry === undefined || this.#verdicts?.has(entry)) continue;
        entries.push(entry);
        subjects.push({ key, value: entry.value });
      }
      const verdicts = yield* inquiry.ask<Subject, boolean>(rule, subjects, this.principal.quota);
      this.#verdicts ??= new WeakMap();
      let at = 0;
      for (const entry of entries) this.#verdicts.set(entry, verdicts[at++] === true);
    }
    return true;
  }

  /** Undefined if it takes `judgeKeys` to tell. Without its verdict, this runs the rule, so a run must be under way. */
  isVisible(map: MapState, key: string, entry: Entry): boolean | undefined {
    const visibility = this.policyOf(map)?.visibility;
    if (visibility?.rule === undefined) return visibility === undefined;
    try {
      return this.#verdicts?.get(entry) ?? visibility.rule.allows({ key, value: entry.value });
    } catch (thrown) {
      if (thrown instanceof GiveUp && thrown.reason === 'budget') throw thrown;
      this.needsVerdicts = true;
      return undefined;
    }
  }

  changesOf(writes: readonly TransactionWrite[], now: number): Change[] {
    if (!this.writes) return [];
    return writes.map((write) => {
      return { map: this.mapAt(write.map), key: write.key, after: entryOfWrite(write, now) };
    });
  }
}
