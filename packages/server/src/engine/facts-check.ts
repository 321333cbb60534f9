// A call of a signed-in user is judged by facts that held from before it read its maps until afterwards.
// So no facts judge it that an earlier write has changed, however long it was queued. This file looks
// at the durable writes, and `staged-facts.ts` at the others.
import type { Limits } from '../base/limits.js';
import type { Policies, PolicySource } from '../rules/policies.js';
import type { SignIn } from '../rules/sign-in.js';
import { readAhead } from '../store/pages.js';
import type { Head, Store } from '../store/store.js';
import { STALE } from '../transaction/loaded-maps.js';

/** A round holds its maps' locks, so it waits for facts no longer than this, and twice as long as its own read took. */
const BRIEF_WAIT_MS = 20;
/**
 * Facts that are slow, and whose entries keep changing, are never current within a brief wait. After this
 * many, the call has a round of its own, which waits until they are.
 */
const BRIEF_WAITS = 2;
/** In `callMs`: the run under way, the next, and the states between. It also ends a wait for facts that need the locks. */
const LONG_WAIT_FACTOR = 3;

/** Facts that a round could not wait for. The calls of one caller share it. */
interface Wait {
  readonly done: Promise<void>;
  isOver: boolean;
}

interface Checked {
  readonly factsCheck: FactsCheck | undefined;
  judgeBy(policies: PolicySource): void;
}

/** What one call knows of its user's facts. */
export class FactsCheck {
  readonly signIn: SignIn;
  /** Those of the last judgement. */
  #judgedBy: PolicySource;
  /** The user's policies when the call last began to read, and when that read was last checked. */
  #beforeRead: Policies | undefined;
  #afterRead: Policies | undefined;
  /** The facts have been current at a moment after the call arrived. */
  #isConfirmed = false;
  #wait: Wait | undefined;
  #waits = 0;

  constructor(signIn: SignIn) {
    this.signIn = signIn;
    this.#judgedBy = signIn.policies;
  }

  /** Whether the call must `wait`, by itself, before it reads again. */
  get mustWait(): boolean {
    return this.#wait?.isOver === false;
  }

  get isPatient(): boolean {
    return this.#waits + Number(this.#wait?.isOver === true) >= BRIEF_WAITS;
  }

  /** Whether nothing is known to have happened to the facts since the check. */
  get stillHolds(): boolean {
    return this.#afterRead === this.signIn.policies && this.signIn.facts?.isCurrent === true;
  }

  /** Rejects if the store of the facts fails, and the call may then try again. */
  async wait(): Promise<void> {
    await this.#wait?.done.catch((error: unknown) => {
      this.#wait = undefined;
      throw error;
    });
  }

  beginRead(): void {
    this.#beforeRead = this.signIn.policies;
  }

  /** Returns whether the call may go on with what it has read. */
  endRead(call: Checked, isCurrent: boolean, waitFor: () => Wait): boolean {
    if (this.#wait?.isOver) [this.#wait, this.#waits] = [undefined, this.#waits + 1];
    const [before, wasConfirmed] = [this.#beforeRead, this.#isConfirmed || this.#waits > 0];
    this.#afterRead = this.signIn.policies;
    if (!isCurrent) {
      this.#wait = waitFor();
      return false;
    }
    this.#isConfirmed = true;
    // Facts from before the call arrived must not deny it what a write has granted since.
    if (before === undefined || (before.next !== undefined && !wasConfirmed)) return false;
    const policies = before.untilNow();
    if (policies !== this.#judgedBy) call.judgeBy(policies);
    this.#judgedBy = policies;
    return true;
  }
}

/** The maps of the facts, if a read of other maps should bring their heads along. That saves the check a round trip. */
export function mapsToReadAlong(
  store: Store,
  signIn: SignIn | undefined,
): readonly string[] | undefined {
  return store.local || !store.isOneGroup ? undefined : signIn?.facts?.maps;
}

function waitFor(signIn: SignIn): Wait {
  const wait: Wait = {
    isOver: false,
    done: readAhead(signIn.confirm().then(() => void Object.assign(wait, { isOver: true }))),
  };
  return wait;
}

/** A read of some calls' maps that has just ended. */
export interface Read {
  readonly ms: number;
  /** Where the maps of the facts were at that moment, if the read brought that along. */
  readonly headsOfFacts?: readonly Head[] | undefined;
}

/** For calls that have read their maps since `beginRead`. Gives each caller's calls up to the first that must read again. */
export function checkFacts<Call extends Checked>(
  calls: readonly Call[],
  { ms, headsOfFacts }: Read,
  { callMs }: Limits,
): Call[] | Promise<Call[]> {
  const users = new Set<SignIn>();
  for (const { factsCheck } of calls) if (factsCheck !== undefined) users.add(factsCheck.signIn);
  const current = new Set<SignIn>();
  const waits: Promise<unknown>[] = [];
  for (const user of users) {
    const { facts } = user;
    const sync = facts?.sync(headsOfFacts);
    if (sync === undefined && facts?.isCurrent) current.add(user);
    else
      waits.push(
        Promise.resolve(sync)
          .then(() => facts?.settle())
          .then(() => current.add(user)),
      );
  }
  if (waits.length === 0) return select(calls, current);
  const isPatient = calls.length === 1 && calls[0]?.factsCheck?.isPatient;
  const waitMs = 2 * ms + (isPatient ? LONG_WAIT_FACTOR * callMs : BRIEF_WAIT_MS);
  // If the store of the facts fails, only their users' calls wait for it.
  return within(waitMs, Promise.allSettled(waits)).then(() => select(calls, current));
}

/** The same for a call that runs by itself. Throws `STALE` if it must read again. */
export async function requireFacts(call: Checked, read: Read, limits: Limits): Promise<void> {
  if (call.factsCheck !== undefined && (await checkFacts([call], read, limits)).length === 0)
    throw STALE;
}

function within(ms: number, work: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, Math.min(ms, 2 ** 30));
    void work.then(() => {
      clearTimeout(timer);
      resolve();
    });
  });
}

function select<Call extends Checked>(
  calls: readonly Call[],
  current: ReadonlySet<SignIn>,
): Call[] {
  const heldUp = new Map<SignIn, Wait | undefined>();
  return calls.filter((call) => {
    const { factsCheck } = call;
    if (factsCheck === undefined) return true;
    const { signIn } = factsCheck;
    const share = (): Wait => {
      const wait = heldUp.get(signIn) ?? waitFor(signIn);
      heldUp.set(signIn, wait);
      return wait;
    };
    const goesOn = factsCheck.endRead(call, current.has(signIn), share) && !heldUp.has(signIn);
    if (!goesOn && !heldUp.has(signIn)) heldUp.set(signIn, undefined);
    return goesOn;
  });
}
