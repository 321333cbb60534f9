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
  readonly hasRoom: boolean;
  room(): Promise<void>;
  /** Every change up to `place` is among the hits, or in earlier ones, or of no concern to it. */
  take(page: ChangePage, hits: readonly Hit[], place: Place): void;
  /** The same with no new hit. */
  progress(place: Place): void;
}

/** Why a member was put out, and the place up to which it has had its changes. */
export interface Departure {
  readonly place: Place;
  readonly error?: Error | undefined;
  readonly stop?: TaskResult['stop'];
}

export interface Member {
  readonly interest: Interest;
  readonly listener: Listener;
  depart(departure: Departure): void;
}

interface Group {
  readonly interest: Interest;
  readonly members: Set<Member>;
}

export function withinRange(
  { pipeline: { range } }: Interest,
  page: ChangePage,
  changes: number[],
): number[] {
  if (range.gte === undefined && range.lt === undefined) return changes;
  return changes.filter((change) => inRange(range, (page.writes[change] as Write).key));
}

export function deliver(listener: Listener, page: ChangePage, evaluation: Evaluation): Place {
  const place = page.placeAfter(evaluation.reach(page));
  if (evaluation.logs.length > 0) listener.requester.print(evaluation.logs);
  listener.take(page, evaluation.hits, place);
  return place;
}

/** Live queries that are all at the same place in a log. One that cannot keep up is put out. */
export class Audience {
  readonly #services: Services;
  readonly #groups = new Map<string, Group>();
  readonly #index = new GuardIndex<Group>();

  constructor(services: Services) {
    this.#services = services;
  }

  get isEmpty(): boolean {
    return this.#groups.size === 0;
  }

  members(): Member[] {
    return [...this.#groups.values()].flatMap(({ members }) => [...members]);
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
  }

  delete(member: Member): void {
    const group = this.#groups.get(member.interest.id);
    if (!group?.members.delete(member) || group.members.size > 0) return;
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
      evaluations.set(group, new Evaluation(interest, first.listener.requester.tenant, changes));
    }
    await evaluate(this.#services, page, [...evaluations.values()]);

    for (const [{ members }, evaluation] of evaluations) {
      const { error, stop, isComplete, hits, logs } = evaluation;
      if (isComplete && hits.length + logs.length === 0) continue;
      for (const member of members) {
        const { listener } = member;
        if (!listener.hasRoom) this.#putOut(member, { place: page.start });
        else {
          const place = deliver(listener, page, evaluation);
          if (!isComplete) this.#putOut(member, { place, error, stop });
        }
      }
    }
    // A watch shows no half of a commit, so it must hear where one that spans pages ends.
    if (page.start.consumed !== undefined) this.report(page.end);
  }

  report(place: Place): void {
    for (const { listener } of this.members()) listener.progress(place);
  }

  #putOut(member: Member, departure: Departure): void {
    this.delete(member);
    member.depart(departure);
  }
}
