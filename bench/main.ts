import { cpus, totalmem } from 'node:os';
import { settings } from './measure.js';
import { table } from './report.js';
import { kilobyteUpdates, overwrites } from './workloads/disk.js';
import { everyday } from './workloads/everyday.js';
import { facts } from './workloads/facts.js';
import { closures, footprint, soak } from './workloads/footprint.js';
import { indexes } from './workloads/indexes.js';
import { largeUpdates, reads, updates } from './workloads/key-calls.js';
import { manyMaps } from './workloads/maps.js';
import { memory, pausedStreams } from './workloads/memory.js';
import { neighbours } from './workloads/neighbours.js';
import { scans } from './workloads/scans.js';
import { signedIn } from './workloads/signed-in.js';
import { bursts, distantBuild, indexedTexts, massExpiry } from './workloads/stalls.js';
import { largeWork, recovery } from './workloads/storage.js';
import { stream } from './workloads/stream.js';
import { subscriptions } from './workloads/subscriptions.js';
import { transfers } from './workloads/transfers.js';
import { triggers, triggersOnRedis } from './workloads/triggers.js';
import { views } from './workloads/views.js';
import { ycsb } from './workloads/ycsb.js';

const WORKLOADS: Record<string, () => Promise<void>> = {
  closures,
  footprint,
  updates,
  reads,
  'large-updates': largeUpdates,
  'kilobyte-updates': kilobyteUpdates,
  overwrites,
  transfers,
  ycsb,
  subscriptions,
  'signed-in': signedIn,
  views,
  facts,
  triggers,
  'triggers-on-redis': triggersOnRedis,
  indexes,
  everyday,
  maps: manyMaps,
  neighbours,
  'large-work': largeWork,
  'indexed-texts': indexedTexts,
  'distant-build': distantBuild,
  'mass-expiry': massExpiry,
  bursts,
  recovery,
  stream,
  scans,
  memory,
  'paused-streams': pausedStreams,
  soak,
};

const chosen = settings.only ?? Object.keys(WORKLOADS).filter((name) => name !== 'soak');
if (!chosen.every((name) => Object.hasOwn(WORKLOADS, name))) {
  console.error(`--only takes any of: ${Object.keys(WORKLOADS).join(', ')}.`);
  process.exit(2);
}
// Through `exit`, so that the servers and their folders go too.
process.on('SIGINT', () => process.exit(130)).setMaxListeners(0);
for (const name of chosen) await WORKLOADS[name]?.();

const machine = `${cpus().length} × ${cpus()[0]?.model}, ${Math.round(totalmem() / 2 ** 30)} GiB`;
console.log(
  `\n${table()}\n\nNode ${process.version} on ${machine}. Medians of ${settings.rounds} rounds.`,
);
