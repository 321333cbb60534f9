import { SojournError } from '@sojourn/serializer';
import { Up } from '@sojourn/serializer/protocol';
import { clock } from '#platform';
import { captureSite, type Entry, pointAt } from '../calls/call-site.js';
import { isUnanswered } from '../calls/outcomes.js';
import { ask, readAsIs } from '../calls/reply.js';
import type { Requests } from '../calls/requests.js';
import type { Cancel } from '../platform/clock.js';

/**
 * The server answers once it has sent all that the feeds on this connection are due. A feed that is
 * not on it will start later, with all earlier writes. What is left is for their readers to take it.
 */
export async function caughtUp(requests: Requests, entry: Entry): Promise<void> {
  const [site, deadline, feeds] = [captureSite(entry), requests.deadline(), [...requests.feeds]];
  const timedOut = (): SojournError => {
    const message =
      `A watch or subscription has not caught up within requestTimeoutMs (${requests.settings.requestTimeoutMs}). ` +
      'Its listener may be slow, or may itself wait for caughtUp, or nobody reads its changes.';
    return pointAt(new SojournError('TIME_LIMIT', message), site);
  };
  await ask(requests, entry, readAsIs<null>, () => [Up.CatchUp, 0]).catch((error: SojournError) => {
    throw isUnanswered(error) ? timedOut() : error;
  });
  let cancel: Cancel | undefined;
  const timeout = new Promise<never>((_, reject) => {
    // A timer cannot be set for longer.
    cancel = clock.after(Math.min(deadline - clock.now(), 2 ** 31 - 1), () => reject(timedOut()));
  });
  await Promise.race([Promise.all(feeds.map((feed) => feed.shown())), timeout]).finally(cancel);
}
