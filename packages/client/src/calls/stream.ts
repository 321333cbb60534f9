import { onAbort } from './abort.js';
import type { Draft, Pushed } from './call.js';
import type { CallSite } from './call-site.js';
import { Channel } from './channel.js';
import type { Requests } from './requests.js';

export interface StreamSource<Wire, Item> {
  /** Called at the first `next()`, which rejects with what it throws. */
  prepare(): { draft: Draft; signals: readonly AbortSignal[] };
  unpack(message: Pushed): Wire[];
  decode(wire: Wire): Item;
}

/** Leaving the loop over it stops the work on the server. */
export async function* stream<Wire, Item>(
  requests: Requests,
  site: CallSite,
  source: StreamSource<Wire, Item>,
): AsyncGenerator<Item, void, undefined> {
  const { draft, signals } = source.prepare();
  const channel = new Channel(requests, draft, requests.deadline(), site);
  let aborted: { reason: unknown } | undefined;
  const stopListening = onAbort(signals, (reason) => {
    aborted = { reason };
    channel.cancel();
  });
  try {
    requests.submit(channel);
    for (let message = await channel.read(); message; message = await channel.read()) {
      for (const wire of source.unpack(message)) {
        if (aborted) break;
        yield source.decode(wire);
      }
    }
    if (aborted) throw aborted.reason;
  } finally {
    stopListening();
    channel.cancel();
  }
}
