import { decodeValue } from '@sojourn/serializer/internal';
import { Down } from '@sojourn/serializer/protocol';
import { check, checkOptions, FUNCTION } from '../arguments.js';
import { Feed, type FeedSource } from './feed.js';
import { listen, notify, WATCH_RULES, type Watch, type WatchOptions } from './listen.js';

function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && a.every((byte, index) => byte === b[index]);
}

export function watch<Result>(
  source: FeedSource,
  listener: (result: Result) => unknown,
  options: WatchOptions | undefined,
): Promise<Watch> {
  check('The listener of watch', listener, FUNCTION);
  checkOptions('watch', options, WATCH_RULES);
  const signals = options?.signal ? [...source.signals, options.signal] : source.signals;
  const feed = new Feed({ ...source, signals });
  let last: Uint8Array | undefined;

  return listen(feed, { close: async () => feed.close() }, options?.onError, async (message) => {
    if (message[0] !== Down.Items) return false;
    for (const result of message[3]) {
      // A new connection begins with the current result, which the listener may have had.
      if (feed.closed || (last && sameBytes(last, result))) continue;
      // A copy: a view would keep its whole frame alive.
      last = result.slice();
      await notify(listener, decodeValue(result) as Result);
    }
    return last !== undefined;
  });
}
