import { SojournError } from '@sojourn/serializer';
import { Down, type Terminal } from '@sojourn/serializer/protocol';
import type { CheckedVisitor } from '../code/registry.js';
import { ABANDONED } from '../errors.js';
import type { Pipeline } from '../query/pipeline.js';
import { type Channel, costOf, type Requester } from '../query/requester.js';
import type { Snapshot } from '../store/store.js';
import type { Listener } from './audience.js';
import { cursorExpired, type Place } from './cursor.js';
import { Follower } from './follower.js';
import { makeInterest } from './interest.js';
import { Leaders } from './leaders.js';
import type { LiveServices } from './live.js';
import { Rerun, Tally, type Upkeep, type Watched } from './upkeep.js';

/** One client's end of a watch. While it is behind, only the latest result waits for it. */
class Viewer {
  readonly channel: Channel;
  #latest: Uint8Array | undefined;
  #sent: Uint8Array | undefined;
  #waiting = false;

  constructor(channel: Channel) {
    this.channel = channel;
  }

  show(result: Uint8Array): void {
    this.#latest = result;
    if (this.#waiting) return;
    const { channel } = this;
    if (!channel.hasRoom) {
      this.#waiting = true;
      const resume = (): void => {
        this.#waiting = false;
        this.show(this.#latest as Uint8Array);
      };
      channel.room().then(resume, () => {});
    } else if (this.#sent === undefined || Buffer.compare(this.#sent, result) !== 0) {
      this.#sent = result;
      const cost = costOf([result]);
      channel.send([Down.Items, channel.id, cost, [result]], cost);
    }
  }
}

/**
 * Keeps one client's watched result up. Its first result is from its own snapshot, so it holds the
 * client's earlier writes; equal watches share the evaluation of each change through the feed.
 */
export async function runWatch(
  services: LiveServices,
  pipeline: Pipeline,
  terminal: Terminal<CheckedVisitor>,
  first: Snapshot,
  channel: Channel,
): Promise<never> {
  const viewer = new Viewer(channel);
  let outgrown = false;
  for (let snapshot = first; ; snapshot = await services.engine.sharedSnapshot(pipeline.map)) {
    const controller = new AbortController();
    const abandon = (): void => controller.abort(ABANDONED);
    if (channel.signal.aborted) abandon();
    channel.signal.addEventListener('abort', abandon);
    const { signal } = controller;
    const requester: Requester = {
      tenant: channel.tenant,
      signal,
      print: (lines) => channel.print(lines),
    };
    const watched: Watched = {
      ...{ services, pipeline, terminal, requester },
      publish: (result) => signal.aborted || viewer.show(result),
      end: (error = cursorExpired()) => controller.abort(error),
      outgrow: () => {
        outgrown = true;
        watched.end();
      },
    };
    try {
      await keepUp(watched, outgrown ? new Rerun(watched) : upkeepFor(watched), snapshot);
    } catch (error) {
      if (!(error instanceof SojournError) || error.code !== 'CURSOR_EXPIRED') throw error;
    } finally {
      channel.signal.removeEventListener('abort', abandon);
      abandon();
    }
  }
}

function upkeepFor(watched: Watched): Upkeep {
  if (Tally.fits(watched)) return new Tally(watched);
  return Leaders.fits(watched) ? new Leaders(watched) : new Rerun(watched);
}

async function keepUp(watched: Watched, upkeep: Upkeep, snapshot: Snapshot): Promise<never> {
  const { services, pipeline, requester } = watched;
  await upkeep.start(snapshot).finally(() => snapshot.close());
  const concerned = { ...pipeline, stages: upkeep.stages };
  const interest = await makeInterest(services, requester.tenant, concerned, {
    of: upkeep.numberOf,
  });
  const progress = (place: Place): void => upkeep.reached(place);
  const listener: Listener = {
    requester,
    catchingUp: false,
    hasRoom: true,
    room: async () => {},
    take: (page, hits, place) => {
      upkeep.take(page, hits);
      progress(place);
    },
    progress,
  };
  return new Follower(services, interest, listener).run(snapshot.head);
}
