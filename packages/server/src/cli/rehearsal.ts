// Finds out whether a map would take the entries of a restore or an import, before anything is changed.
import type { Client } from '@sojourn/client';
import { inCalls, tryEntries } from '@sojourn/client/internal';
import type { WireEntry } from '@sojourn/serializer/protocol';
import { quote } from '../base/escape.js';
import { KeyOwners } from './import/key-owners.js';

/** `at` is the position of the entry among those that were given. */
export interface Obstacle {
  readonly at: number;
  readonly reason: string;
}

interface LoadPlan {
  /** Of the indexes that are made after the entries. */
  readonly definitions: Uint8Array[];
  /** The map is cleared first. */
  readonly replaces: boolean;
  readonly firesTriggers: boolean;
  /** In place of a `clear`, all keys but these are deleted first. */
  readonly survivors?: KeyOwners | undefined;
}

export class Rehearsal {
  readonly #db: Client;
  readonly #map: string;
  readonly #plan: LoadPlan;
  /** A key that the load writes gives up the values that it has now. */
  readonly #written = new KeyOwners();
  /** For each value of a unique index so far, the place of its key in `#written`. */
  readonly #claims = new KeyOwners();

  /** Undefined if the map has nothing to lose, and no index or trigger to meet. It throws if a definition cannot be made. */
  static async begin(db: Client, map: string, plan: LoadPlan): Promise<Rehearsal | undefined> {
    let checks: unknown[];
    try {
      checks = await db.map(map).indexes();
      if (plan.firesTriggers) checks.push(...(await db.map(map).triggers()));
    } catch (error) {
      // A token that may only write can still add entries.
      if ((error as { code?: string }).code === 'FORBIDDEN' && !plan.replaces) return undefined;
      throw error;
    }
    await tryEntries(db, map, [], plan);
    const isNeeded = checks.length > 0 || (plan.replaces && (await db.map(map).size()) > 0);
    return isNeeded ? new Rehearsal(db, map, plan) : undefined;
  }

  private constructor(db: Client, map: string, plan: LoadPlan) {
    this.#db = db;
    this.#map = map;
    this.#plan = plan;
  }

  /** Takes the entries in the order, and in the groups, in which they will be written. */
  async add(all: readonly WireEntry[]): Promise<Obstacle | undefined> {
    let start = 0;
    for (const entries of inCalls(all)) {
      const obstacle = await this.#try(entries);
      if (obstacle) return { ...obstacle, at: start + obstacle.at };
      start += entries.length;
    }
    return undefined;
  }

  #isLeftAlone(key: string): boolean {
    const { survivors } = this.#plan;
    if (survivors !== undefined && survivors.get(key) === undefined) return false;
    return this.#written.get(key) === undefined;
  }

  async #try(entries: WireEntry[]): Promise<Obstacle | undefined> {
    const { refusal, claims } = await tryEntries(this.#db, this.#map, entries, this.#plan);
    if (refusal) return { at: refusal.at, reason: refusal.message };
    if (!this.#plan.replaces) for (const [key] of entries) this.#written.set(key, 0);
    for (const [at, index, digest, holder] of claims) {
      const [key] = entries[at] as WireEntry;
      const claim = `${index} ${digest}`;
      const claimant = this.#claims.get(claim);
      const isKept = holder !== null && this.#isLeftAlone(holder);
      const kept = isKept ? holder : undefined;
      const other = claimant === undefined ? kept : this.#written.keyAt(claimant);
      if (other !== undefined) {
        const where = `the unique index ${quote(index)} of the map ${quote(this.#map)}`;
        const reason = `The keys ${quote(other)} and ${quote(key)} would have the same value in ${where}.`;
        return { at, reason: `${reason} Change one of them, or drop that index first.` };
      }
      this.#claims.set(claim, this.#written.set(key, 0));
    }
    return undefined;
  }
}
