import assert from 'node:assert';
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { interleave, rate, settings } from '../measure.js';
import { Sojourn } from '../peers/sojourn.js';
import { keyOf, randomBelow } from '../records.js';
import { atMost, compare } from '../report.js';
import { anyField, newValue, type Row, rowKeyOf, rowsOf } from '../ycsb-records.js';

const MiB = 2 ** 20;
const VALUE_BYTES = 10_000;
const NOISE = randomBytes(4 * MiB);

function folderBytes({ folder }: Sojourn): number {
  const sizeOf = (name: string): number =>
    statSync(join(folder, name), { throwIfNoEntry: false })?.size ?? 0;
  return readdirSync(folder).reduce((total, name) => total + sizeOf(name), 0);
}

/** What the server has sent towards the disk, as Linux counts it. */
function writtenBytes({ pid }: Sojourn): number {
  return Number(/^write_bytes: (\d+)/m.exec(readFileSync(`/proc/${pid}/io`, 'utf8'))?.[1]);
}

function noise(): Uint8Array {
  const start = randomBelow(NOISE.length - VALUE_BYTES);
  return new Uint8Array(NOISE.subarray(start, start + VALUE_BYTES));
}

/** Each run writes several times its log budget, so the logs are at that size for most of it. */
export async function overwrites(): Promise<void> {
  if (process.platform !== 'linux') return console.error('Only Linux tells what a process writes.');
  for (const [size, writes, inFlight, logMiB] of [
    [2000, 80_000, 64, 256],
    [20_000, 100_000, 64, 256],
    [2000, 80_000, 64, 1],
    [2000, 30_000, 1, 256],
  ] as const) {
    const sojourn = await Sojourn.start('--limit', `logBytes=${logMiB * MiB}`);
    const map = sojourn.db.map<Uint8Array>('values');
    await map.setMany(Array.from({ length: size }, (_, index) => [keyOf(index), noise()] as const));
    let [peak, left] = [0, writes as number];
    const sampler = setInterval(() => {
      peak = Math.max(peak, folderBytes(sojourn));
    }, 20);
    const before = writtenBytes(sojourn);
    const loop = async (): Promise<void> => {
      while (left-- > 0) await map.set(keyOf(randomBelow(size)), noise());
    };
    await Promise.all(Array.from({ length: inFlight }, loop));
    const written = writtenBytes(sojourn) - before;
    clearInterval(sampler);
    await sojourn.stop();
    const work = `${size.toLocaleString('en')} values of 10 KB, ${inFlight} in flight, ${logMiB} MiB of logs`;
    const bound = 2 * ((size * VALUE_BYTES) / MiB + logMiB) + 128;
    atMost(`Peak of the folder under overwrites of ${work}`, 'MiB', peak / MiB, bound);
    atMost('Bytes written for each byte stored', 'times', written / (writes * VALUE_BYTES), 8);
  }
}

/** Beside the build that `--earlier` names, if it names one. */
export async function kilobyteUpdates(): Promise<void> {
  if (settings.earlier === undefined)
    return console.error('Updates of 1 KB records are left out: they need --earlier FOLDER.');
  const keys = Array.from({ length: 100_000 }, (_, index) => rowKeyOf(index));
  const servers = [await Sojourn.start(), await Sojourn.startFrom(settings.earlier)] as const;
  const trialOn = async ({ db, pid }: Sojourn): Promise<() => Promise<number>> => {
    const map = db.map<Row>('rows');
    await map.setMany(rowsOf(keys));
    const update = async (): Promise<void> => {
      const key = keys[randomBelow(keys.length)] as string;
      const [field, value] = [anyField(), newValue(key)];
      const stored = await map.with({ field, value }).updateKey(
        key,
        (row) => {
          row[field] = value;
        },
        { returning: (row) => row[field] },
      );
      assert(stored === value, 'an update gave a wrong value');
    };
    // Between its rounds a server is stopped, or its background work would fall in the other's.
    process.kill(pid, 'SIGSTOP');
    return () => {
      process.kill(pid, 'SIGCONT');
      // Several checkpoints must fall in each round.
      const seconds = Math.max(4, settings.seconds);
      return rate(64, update, seconds).finally(() => process.kill(pid, 'SIGSTOP'));
    };
  };
  const { now, earlier } = await interleave({
    now: await trialOn(servers[0]),
    earlier: await trialOn(servers[1]),
  });
  const work = 'Update one field of a 1 KB record, random keys of 100k, 64 in flight';
  compare(work, '/s', now, ['The earlier build', earlier], 1.5);
  for (const server of servers) {
    process.kill(server.pid, 'SIGCONT');
    await server.stop();
  }
}
