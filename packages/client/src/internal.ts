// For the commands of @sojourn/server. Those for backups and imports move values without decoding them.
import type { Locale, Packed } from '@sojourn/serializer/internal';
import { Down, type Trial, Up, type WireEntry } from '@sojourn/serializer/protocol';
import { BulkWrite, inBatches } from './calls/bulk-write.js';
import type { Draft } from './calls/call.js';
import { captureSite } from './calls/call-site.js';
import { ask, readAsIs, readValue } from './calls/reply.js';
import { stream } from './calls/stream.js';
import { type Client, requestsOf } from './client.js';
import { buildIndex, type IndexOptions } from './indexes.js';

export { blankAmong } from './query-plan.js';

/** The definitions of indexes and triggers come before all entries. */
export interface DumpPage {
  map: string;
  entries: WireEntry[];
  definitions?: Uint8Array[];
  triggers?: Uint8Array[];
}

/** The entries of the named maps, or of all that the token may read. */
export function dump(client: Client, maps: string[] | null): AsyncIterable<DumpPage> {
  return stream<DumpPage, DumpPage>(requestsOf(client), captureSite(dump), {
    prepare: () => ({ draft: [Up.Dump, 0, maps], signals: [] }),
    unpack(message) {
      if (message[0] === Down.Entries) return [{ map: message[3], entries: message[4] }];
      return message[0] === Down.Definitions
        ? [{ map: message[3], entries: [], definitions: message[4], triggers: message[5] }]
        : [];
    },
    decode: (page) => page,
  });
}

/** `createIndex` for a definition from a backup. */
export function putIndex(
  client: Client,
  map: string,
  name: string,
  keyOf: Packed,
  options: IndexOptions,
): Promise<void> {
  return buildIndex(
    requestsOf(client),
    { map, name, keyOf, isRestored: true },
    options,
    captureSite(putIndex),
  );
}

interface RestoredTrigger {
  readonly map: string;
  readonly name: string;
  readonly maps: readonly string[];
  readonly argument: 'array' | readonly string[];
  readonly trigger: Packed;
  readonly locale: Locale | null;
}

/** `setTrigger` for a definition from a backup. A trial changes nothing. */
export function putTrigger(
  client: Client,
  { map, name, maps, argument, trigger, locale }: RestoredTrigger,
  isTrial: boolean,
): Promise<unknown> {
  const zone: [string, string] | null = locale && [locale.timeZone, locale.language];
  const draft = (): Draft => [
    Up.SetTrigger,
    0,
    map,
    name,
    [...maps],
    argument,
    trigger,
    [zone, isTrial],
  ];
  return ask(requestsOf(client), putTrigger, readAsIs, draft);
}

/** A `clear` that fires no trigger. */
export function clearForRestore(client: Client, map: string): Promise<unknown> {
  return ask(requestsOf(client), clearForRestore, readAsIs, () => [Up.Clear, 0, map, true]);
}

/** Groups entries so that each group fits one call. */
export function inCalls(entries: readonly WireEntry[]): Iterable<WireEntry[]> {
  return inBatches(entries, (entry) => entry);
}

/** `setMany` for encoded values, with their times of expiry. A restore fires no trigger. */
export function putEntries(
  client: Client,
  map: string,
  entries: WireEntry[],
  isRestore = false,
): Promise<void> {
  const batches = inBatches([...entries], (entry) => entry);
  return new BulkWrite(requestsOf(client), { map, isRestore }, batches, captureSite(putEntries))
    .promise;
}

export function tryEntries(
  client: Client,
  map: string,
  entries: WireEntry[],
  plan: { definitions: Uint8Array[]; replaces: boolean; firesTriggers: boolean },
): Promise<Trial> {
  const { definitions, replaces, firesTriggers } = plan;
  const draft = (): Draft => [Up.TryEntries, 0, map, entries, definitions, replaces, firesTriggers];
  return ask(requestsOf(client), tryEntries, readValue<Trial>, draft);
}
