// A call of a signed-in user is judged by facts that held from before it read its maps until afterwards.
// So it is judged by none that an earlier write has changed, and sees no later write under them,
// however long it was queued.
import { setTimeout as pause } from 'node:timers/promises';
import type { Policies, PolicySource } from '../rules/policies.js';
import type { SignIn } from '../rules/sign-in.js';
import { readAhead } from '../store/pages.js';
import type { Head, Store } from '../store/store.js';
import { STALE } from '../transaction/loaded-maps.js';

/** A round holds its maps' locks, so it waits no longer than this for a function of the facts. */
const MAX_WAIT_MS = 20;
/** Facts that are slow, and whose entries keep changing, are never current. After this many waits, the latest do. */
const MAX_WAITS = 2;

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
  /** Set between the start of a read and its check. */
  #beforeRead: Policies | undefined;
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
    this.#beforeRead = undefined;
    if (!isCurrent && this.#waits < MAX_WAITS) {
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

/**
 * For calls that have read their maps since `beginRead`. Gives each caller's calls up to the first that
 * must read again. `heads` are those of the facts' maps at the moment of that read, if it had them.
 */
export function checkFacts<Call extends Checked>(
  calls: readonly Call[],
  heads?: readonly Head[],
): Call[] | Promise<Call[]> {
  const users = new Set<SignIn>();
  for (const { factsCheck } of calls) if (factsCheck !== undefined) users.add(factsCheck.signIn);
  const syncs = [...users].flatMap(({ facts }) => facts?.sync(heads) ?? []);
  if (syncs.length === 0 && [...users].every(({ facts }) => facts?.isCurrent))
    return select(calls, users);
  return findCurrent(users, syncs).then((current) => select(calls, current));
}

/** The same for a call that runs by itself. Throws `STALE` if it must read again. */
export async function requireFacts(call: Checked): Promise<void> {
  if (call.factsCheck !== undefined && (await checkFacts([call])).length === 0) throw STALE;
}

async function findCurrent(
  users: ReadonlySet<SignIn>,
  syncs: readonly Promise<void>[],
): Promise<Set<SignIn>> {
  const current = new Set<SignIn>();
  // If the store of the facts fails, only their users' calls wait for it.
  if ((await Promise.allSettled(syncs)).some(({ status }) => status === 'rejected')) return current;
  const runs: Promise<unknown>[] = [];
  for (const user of users) {
    const run = user.facts?.settle();
    if (run === undefined) current.add(user);
    else runs.push(run.then(() => current.add(user)));
  }
  if (runs.length > 0)
    await Promise.race([Promise.allSettled(runs), pause(MAX_WAIT_MS, undefined, { ref: false })]);
  return current;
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
