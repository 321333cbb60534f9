import { inRange } from '../query/pipeline.js';
import type { Requester } from '../query/requester.js';
import type { Hit } from '../sandbox/jobs.js';
import type { TaskResult } from '../sandbox/lane.js';
import type { Services } from '../services.js';
import type { Write } from '../store/store.js';
import type { Place } from './cursor.js';
import { Evaluation, evaluate } from './evaluation.js';
import { GuardIndex } from './guard-index.js';
import type { Interest } from './interest.js';
import type { ChangePage } from './log-reader.js';

/** Where the changes of a live query go. */
export interface Listener {
  readonly requester: Requester;
  /** It wants to hear of each step, because it waits to get somewhere. */
  readonly catchingUp: boolean;
  readonly hasRoom: boolean;
  room(): Promise<void>;
  /** Every change up to `place` is among the hits, or in earlier ones, or of no concern to it. */
  take(page: ChangePage, hits: readonly Hit[], place: Place): void;
  /** The same with no new hit. */
  progress(place: Place): void;
}

/** The place up to which a member that was put out has had its changes. */
export interface Departure {
  readonly place: Place;
  readonly error?: Error | undefined;
  /** The change after that place needs a slow process. */
  readonly stuck?: { page: ChangePage; change: number; stop: TaskResult['stop'] } | undefined;
}

export interface Member {
  readonly interest: Interest;
  readonly listener: Listener;
  /** Its stages were slow on the last change, so they are not tried in the shared process. */
  readonly slow: boolean;
  depart(departure: Departure): void;
}

interface Group {
  readonly interest: Interest;
  readonly members: Set<Member>;
}

function withinRange(
  { pipeline: { range } }: Interest,
  page: ChangePage,
  changes: number[],
): number[] {
  if (range.gte === undefined && range.lt === undefined) return changes;
  return changes.filter((change) => inRange(range, (page.writes[change] as Write).key));
}

export function deliver(
  listener: Listener,
  page: ChangePage,
  { logs, hits }: Evaluation,
  place: Place,
): void {
  if (logs.length > 0) listener.requester.print(logs);
  listener.take(page, hits, place);
}

/** Live queries that are all at the same place in a log. One that cannot keep up is put out. */
export class Audience {
  size = 0;
  readonly #services: Services;
  readonly #groups = new Map<string, Group>();
  readonly #index = new GuardIndex<Group>();
  readonly #newcomers = new Set<Member>();

  constructor(services: Services) {
    this.#services = services;
  }

  get isEmpty(): boolean {
    return this.size === 0;
  }

  /** Not during `publish`. */
  add(member: Member): void {
    const { interest } = member;
    let group = this.#groups.get(interest.id);
    if (group === undefined) {
      group = { interest, members: new Set() };
      this.#groups.set(interest.id, group);
      this.#index.add(group);
    }
    group.members.add(member);
    if (member.listener.catchingUp) this.#newcomers.add(member);
    this.size++;
  }

  absorb(other: Audience): void {
    for (const member of other.#members()) this.add(member);
  }

  delete(member: Member): void {
    const group = this.#groups.get(member.interest.id);
    if (!group?.members.delete(member)) return;
    this.#newcomers.delete(member);
    this.size--;
    if (group.members.size > 0) return;
    this.#groups.delete(member.interest.id);
    this.#index.delete(group);
  }

  async publish(page: ChangePage): Promise<void> {
    const evaluations = new Map<Group, Evaluation>();
    for (const [group, candidates] of await this.#index.candidates(
      page,
      this.#services.sandbox.changes,
    )) {
      const { interest, members } = group;
      const [first] = members;
      const changes = withinRange(interest, page, candidates);
      if (first === undefined || changes.length === 0) continue;
      const evaluation = new Evaluation(interest, first.listener.requester.tenant, changes);
      if (first.slow) evaluation.stop = 'overran';
      evaluations.set(group, evaluation);
    }
    await evaluate(this.#services, page, [...evaluations.values()]);

    for (const [{ members }, evaluation] of evaluations) {
      const { error, stop, isComplete, hits, logs } = evaluation;
      if (isComplete && hits.length + logs.length === 0) continue;
      const change = evaluation.reach(page);
      const place = page.placeAfter(change);
      for (const member of members) {
        if (!member.listener.hasRoom) {
          this.#putOut(member, { place: page.start });
          continue;
        }
        deliver(member.listener, page, evaluation, place);
        if (!isComplete)
          this.#putOut(member, { place, error, stuck: stop && { page, change, stop } });
      }
    }
    // A watch shows no half of a commit, so it must hear where one that spans pages ends.
    if (page.start.consumed !== undefined) this.report(page.end);
  }

  report(place: Place): void {
    for (const { listener } of this.#members()) listener.progress(place);
  }

  reportToNewcomers(place: Place): void {
    for (const member of this.#newcomers) {
      member.listener.progress(place);
      if (!member.listener.catchingUp) this.#newcomers.delete(member);
    }
  }

  dismiss(place: Place, error: Error): void {
    for (const member of this.#members()) this.#putOut(member, { place, error });
  }

  #members(): Member[] {
    return [...this.#groups.values()].flatMap(({ members }) => [...members]);
  }

  #putOut(member: Member, departure: Departure): void {
    this.delete(member);
    member.depart(departure);
  }
}
