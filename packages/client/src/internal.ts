// For the backup commands of @sojourn/server, which move values without decoding them.
import { Down, Up, type WireEntry } from '@sojourn/serializer/protocol';
import { BulkWrite, inBatches } from './calls/bulk-write.js';
import { captureSite } from './calls/call-site.js';
import { stream } from './calls/stream.js';
import { type Client, requestsOf } from './client.js';

export interface DumpPage {
  map: string;
  entries: WireEntry[];
}

/** The entries of the named maps, or of all that the token may read. */
export function dump(client: Client, maps: string[] | null): AsyncIterable<DumpPage> {
  return stream<DumpPage, DumpPage>(requestsOf(client), captureSite(dump), {
    prepare: () => ({ draft: [Up.Dump, 0, maps], signals: [] }),
    unpack: (message) =>
      message[0] === Down.Entries ? [{ map: message[3], entries: message[4] }] : [],
    decode: (page) => page,
  });
}

/** `setMany` for encoded values, with their times of expiry. */
export function putEntries(client: Client, map: string, entries: WireEntry[]): Promise<void> {
  const batches = inBatches([...entries], (entry) => entry);
  return new BulkWrite(requestsOf(client), map, batches, captureSite(putEntries)).promise;
}
