import assert from 'node:assert';
import { randomUUID } from 'node:crypto';
import { on, once } from 'node:events';
import { createWriteStream } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import {
  CREDIT_WINDOW,
  Down,
  decodeFrame,
  encodeFrame,
  PROTOCOL_VERSION,
  Up,
} from '@sojourn/serializer/protocol';
import { WebSocket } from 'ws';
import { container, type Usage, usageOf } from '../container.js';
import { temporaryFolder } from '../peers/peer.js';
import { Sojourn } from '../peers/sojourn.js';
import { accountOf, batchesOf, entriesUpTo, keyOf } from '../records.js';
import { atMost } from '../report.js';

const MiB = 2 ** 20;
const LIMIT = 512 * MiB;
const [SMALL, LARGE] = [300_000, 3_000_000];
/** Its resident copy takes nearly all of `residentBytes`. */
const FITTING = 180_000;
const STREAMS = 4096;

/** Of the server, and of the `sojourn` command if the step runs one. */
interface Step extends Usage {
  readonly command?: Usage;
}

async function withCommand(sojourn: Sojourn, ...words: string[]): Promise<Step> {
  let command!: Usage;
  const server = await usageOf(sojourn.pid, async () => {
    const child = sojourn.command(...words, '--url', sojourn.url);
    command = await usageOf(child.pid as number, () => once(child, 'exit'));
    assert.equal(child.exitCode, 0);
  });
  return { ...server, command };
}

async function scanThrice(sojourn: Sojourn, size: number): Promise<Usage> {
  let expected = 0;
  for (const [, { active, score }] of entriesUpTo(size)) if (active) expected += score;
  const active = sojourn
    .accounts(size)
    .query()
    .filter((account) => account.active);
  return usageOf(sojourn.pid, async () => {
    for (let scan = 0; scan < 3; scan++)
      assert.equal(await active.sum((account) => account.score), expected);
  });
}

async function stepsFor(wrapper: string[], size: number) {
  const backup = join(temporaryFolder(), 'all.backup');
  const first = await Sojourn.startIn(wrapper);
  const map = first.accounts(size);
  const loading = await usageOf(first.pid, () => first.load(size));
  const indexing = await usageOf(first.pid, () =>
    map.createIndex('byEmail', (account) => account.email.toLowerCase(), { unique: true }),
  );
  const scanning = await scanThrice(first, size);
  const exporting = await withCommand(first, 'export', backup);
  await first.load(FITTING);
  const copying = await scanThrice(first, FITTING);
  const metrics = await (await fetch(`${first.url.replace('ws', 'http')}/metrics`)).text();
  assert.match(metrics, /^sojourn_resident_maps [1-9]/m);
  await first.stop();

  const second = await Sojourn.startIn(wrapper);
  const restoring = await withCommand(second, 'restore', backup);
  const last = accountOf(size - 1);
  const found = second.accounts(size).query({ index: 'byEmail', equals: last.email });
  assert.deepEqual([await second.accounts(size).size(), await found.first()], [size, last]);
  await second.stop();
  return { loading, indexing, scanning, exporting, restoring, copying };
}

async function importing(wrapper: string[]): Promise<Step> {
  const file = join(temporaryFolder(), 'accounts.jsonl');
  await pipeline(function* () {
    for (const batch of batchesOf(entriesUpTo(LARGE), 1000))
      yield batch.map(([id, account]) => `${JSON.stringify({ id, ...account })}\n`).join('');
  }, createWriteStream(file));
  const sojourn = await Sojourn.startIn(wrapper);
  const step = await withCommand(sojourn, 'import', 'accounts', file, '--key', 'id');
  assert.equal(await sojourn.db.map('accounts').size(), LARGE);
  await sojourn.stop();
  return step;
}

/**
 * Opens streams or subscriptions, and grants no credit. The real client would keep what each is sent
 * until it pauses, which is gigabytes in all, so this one speaks the protocol and keeps nothing.
 */
async function pausing(wrapper: string[], tag: number): Promise<Step> {
  const sojourn = await Sojourn.startIn(wrapper, '--limit', 'residentBytes=1');
  const texts = Array.from(
    { length: 10_000 },
    (_, index) => [keyOf(index), 'x'.repeat(1000)] as const,
  );
  await sojourn.db.map('texts').setMany(texts);
  const socket = new WebSocket(sojourn.url);
  await once(socket, 'open');
  const step = await usageOf(sojourn.pid, async () => {
    const query = ['texts', [null, null, null, false], []];
    const rest = tag === Up.Subscribe ? [true, null] : [];
    socket.send(encodeFrame([[Up.Hello, PROTOCOL_VERSION, randomUUID(), 1, null]]));
    socket.send(
      encodeFrame(Array.from({ length: STREAMS }, (_, id) => [tag, id, ...query, ...rest])),
    );
    const owed = new Map<number, number>();
    let paused = 0;
    for await (const [frame] of on(socket, 'message', { close: ['close'] })) {
      for (const [kind, id, cost] of decodeFrame(frame) as [number, number, number][]) {
        if (kind === Down.Welcome || kind === Down.Pong) continue;
        assert(kind === Down.Items || kind === Down.Changes);
        owed.set(id, (owed.get(id) ?? 0) + cost);
        if ((owed.get(id) as number) >= CREDIT_WINDOW) paused++;
      }
      if (paused === STREAMS) break;
    }
    assert.equal(paused, STREAMS);
  });
  socket.terminate();
  await sojourn.stop();
  return step;
}

function reportPeak(what: string, { peakBytes, command }: Step): void {
  atMost(`Peak memory under a limit of 512 MiB, ${what}`, 'MiB', peakBytes / MiB, LIMIT / MiB);
  if (command)
    atMost('The same of the command itself', 'MiB', command.peakBytes / MiB, LIMIT / MiB);
}

function limited(): string[] | undefined {
  const wrapper = container(LIMIT);
  if (wrapper === undefined)
    console.error('`unshare -Urm` cannot show a memory limit here, so those rows are left out.');
  return wrapper;
}

export async function pausedStreams(): Promise<void> {
  const wrapper = limited();
  if (wrapper === undefined) return;
  reportPeak('with 4,096 paused streams', await pausing(wrapper, Up.Stream));
  reportPeak('with 4,096 paused subscriptions', await pausing(wrapper, Up.Subscribe));
}

export async function memory(): Promise<void> {
  const wrapper = limited();
  if (wrapper === undefined) return;
  const small = await stepsFor(wrapper, SMALL);
  const { copying, ...large } = await stepsFor(wrapper, LARGE);
  for (const [name, step] of Object.entries(large)) reportPeak(`${name} 3M records`, step);
  reportPeak('importing 3M records', await importing(wrapper));
  reportPeak('with the largest resident copy beside 3M records', copying);
  for (const name of ['loading', 'indexing', 'restoring'] as const) {
    const ratio = large[name].processorMs / small[name].processorMs;
    atMost(`The server's processor time for ${name} 3M records`, 'ms', large[name].processorMs);
    atMost('The same, against 300k', 'times', ratio, 12);
  }
}
