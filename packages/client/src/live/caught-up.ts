import { SojournError } from '@sojourn/serializer';
import { Up } from '@sojourn/serializer/protocol';
import { clock } from '#platform';
import { captureSite, type Entry, pointAt } from '../calls/call-site.js';
import { ask, readAsIs } from '../calls/reply.js';
import type { Requests } from '../calls/requests.js';
import type { Cancel } from '../platform/clock.js';

/**
 * The server answers once it has sent all that the feeds on this connection are due. A feed that is
 * not on it will start later, with all earlier writes. What is left is for their readers to take it.
 */
export async function caughtUp(requests: Requests, entry: Entry): Promise<void> {
  const [site, deadline, feeds] = [captureSite(entry), requests.deadline(), [...requests.feeds]];
  await ask(requests, entry, readAsIs<null>, () => [Up.CatchUp, 0]);
  let cancel: Cancel | undefined;
  const timeout = new Promise<never>((_, reject) => {
    const { requestTimeoutMs } = requests.settings;
    const message =
      `A watch or subscription has not caught up within requestTimeoutMs (${requestTimeoutMs}). ` +
      'Its listener may be slow, or may itself wait for caughtUp, or nobody reads its changes.';
    // A timer cannot be set for longer.
    const ms = Math.min(deadline - clock.now(), 2 ** 31 - 1);
    cancel = clock.after(ms, () => reject(pointAt(new SojournError('TIME_LIMIT', message), site)));
  });
  await Promise.race([Promise.all(feeds.map((feed) => feed.shown())), timeout]).finally(cancel);
}
