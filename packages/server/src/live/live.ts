import type { Engine } from '../engine/engine.js';
import type { QueryServices } from '../query/query.js';
import { Feed } from './feed.js';
import type { FeedServices } from './follower.js';

export interface LiveServices extends QueryServices, FeedServices {
  readonly engine: Engine;
}

/** Adds the feeds: one for each map that has live queries. */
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
  return { ...services, engine, feedOf };
}
