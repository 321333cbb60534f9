import type { Engine } from '../engine/engine.js';
import type { QueryServices } from '../query/query.js';
import { Feed } from './feed.js';
import type { FeedServices } from './follower.js';
import { FactsKeeper } from './views/facts-keeper.js';
import { Invalidators } from './views/invalidators.js';
import type { ViewServices } from './views/kept-view.js';
import { Crowd } from './views/pace.js';
import { SharedViews } from './views/shared-views.js';

export interface LiveServices extends QueryServices, FeedServices {
  readonly engine: Engine;
  readonly crowd: Crowd;
  readonly views: SharedViews;
  readonly factsKeeper: FactsKeeper;
}

/** Adds the feeds, one for each map that has live queries, and what keeps views and facts. */
export function withFeeds(services: QueryServices, engine: Engine): LiveServices {
  const feeds = new Map<string, Feed>();
  services.monitor.gauge('feeds', 'Maps whose log is followed for live queries.', () => feeds.size);
  const feedOf = (map: string): Feed => {
    const feed =
      feeds.get(map) ??
      new Feed(services, map, {
        expiry: (at) => engine.expectExpiry(map, at),
        ended: () => feeds.delete(map),
      });
    feeds.set(map, feed);
    return feed;
  };
  const common = { ...services, engine, crowd: new Crowd() };
  // Calls wait for the invalidators of the facts, so those must not also serve views, of which anyone can make many.
  const withInvalidators = (): ViewServices => ({
    ...common,
    invalidators: new Invalidators(services, engine),
  });
  const [views, factsKeeper] = [
    new SharedViews(withInvalidators()),
    new FactsKeeper(withInvalidators()),
  ];
  return { ...common, feedOf, views, factsKeeper };
}
