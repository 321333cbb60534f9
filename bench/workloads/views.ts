import assert from 'node:assert';
import { setTimeout as pause } from 'node:timers/promises';
import {
  type Client,
  connect,
  type QueryResult,
  type SojournMap,
  type Watch,
} from '@sojourn/client';
import { interleave, percentile, rate, settings } from '../measure.js';
import { startRedisProcess } from '../peers/redis.js';
import { Sojourn } from '../peers/sojourn.js';
import { batchesOf, randomBelow } from '../records.js';
import { compare } from '../report.js';

const VIEWS = 10_000;
const VIEWS_PER_CONNECTION = 2500;
const PEOPLE = 1000;
/** Of the projects that have views, of those that are written, and of the board. */
const [WATCHED_ROWS, UNWATCHED_ROWS, BOARD_ROWS] = [5, 50_000, 50];
const IN_FLIGHT = 64;
const BUSY_VIEWS = 1000;
const SAMPLES = 500;
/** Lets the server drop a turn's views, which would otherwise slow the turn with none. */
const SETTLE_MS = 500;

interface Issue {
  project: string;
  title: string;
  status: string;
  assignee: string;
  edits: number;
}

type Row = Issue & { id: string };

function boardOf(db: Client, project: string): QueryResult<Row[]> {
  const maps = { issues: db.map<Issue>('issues'), people: db.map<{ name: string }>('people') };
  return db
    .with(() => ({ project }))
    .view(maps, ({ issues, people }) =>
      [...issues.entries({ index: 'byProject', equals: project })].map(([id, issue]) => ({
        ...issue,
        id,
        assignee: people.get(issue.assignee)?.name ?? '',
      })),
    );
}

function edit(issues: SojournMap<Issue>, key: string): Promise<number> {
  return issues.updateKey(key, (issue) => void issue.edits++, {
    returning: (issue) => issue.edits,
  });
}

async function load({ db }: Sojourn): Promise<SojournMap<Issue>> {
  const issues = db.map<Issue>('issues');
  const rowsOf = (name: string, count: number, projectOf: (at: number) => string) =>
    Array.from({ length: count }, (_, at): [string, Issue] => {
      const [title, assignee] = [`Something is wrong with part ${at}`, `user${at % PEOPLE}`];
      return [
        `${name}${at}`,
        { project: projectOf(at), title, status: 'open', assignee, edits: 0 },
      ];
    });
  await db
    .map('people')
    .setMany(Array.from({ length: PEOPLE }, (_, at) => [`user${at}`, { name: `Person ${at}` }]));
  await issues.createIndex('byProject', (issue) => issue.project);
  await issues.setMany([
    ...rowsOf('watched', VIEWS * WATCHED_ROWS, (at) => `project${at % VIEWS}`),
    // These projects lie between the watched ones in the index.
    ...rowsOf('unwatched', UNWATCHED_ROWS, (at) => `project${at % VIEWS}+`),
    ...rowsOf('board', BOARD_ROWS, () => 'board'),
  ]);
  return issues;
}

async function besideViews(
  { url }: Sojourn,
  count: number,
  watch: (db: Client, at: number) => Promise<Watch>,
  measure: () => Promise<number>,
): Promise<number> {
  const clients: Client[] = [];
  for (const batch of batchesOf([...Array(count).keys()], VIEWS_PER_CONNECTION)) {
    const db = await connect(url);
    clients.push(db);
    await Promise.all(batch.map((at) => watch(db, at)));
  }
  const figure = await measure();
  await Promise.all(clients.map((db) => db.close()));
  await pause(SETTLE_MS);
  return figure;
}

async function writeRates(
  sojourn: Sojourn,
  issues: SojournMap<Issue>,
  where: string,
): Promise<void> {
  const writeAny = (): Promise<number> =>
    rate(IN_FLIGHT, () => edit(issues, `unwatched${randomBelow(UNWATCHED_ROWS)}`));
  const untouched = (db: Client, at: number): Promise<Watch> =>
    boardOf(db, `project${at}`).watch((rows) =>
      assert(rows.length === WATCHED_ROWS && rows[0]?.edits === 0),
    );
  const { beside, alone } = await interleave({
    beside: () => besideViews(sojourn, VIEWS, untouched, writeAny),
    alone: writeAny,
  });
  compare(
    `Updates beside 10,000 views that they do not touch, ${where}`,
    '/s',
    beside,
    ['With none', alone],
    0.7,
  );

  const writeBoard = (): Promise<number> =>
    rate(IN_FLIGHT, () => edit(issues, `board${randomBelow(BOARD_ROWS)}`));
  const touched = (db: Client, at: number): Promise<Watch> =>
    db
      .with(() => ({ at }))
      .view([db.map<Issue>('issues')], ([all]) =>
        [...all.values({ prefix: 'board' })].reduce((sum, { edits }) => sum + edits, at),
      )
      .watch(() => {});
  const busy = await interleave({
    beside: () => besideViews(sojourn, BUSY_VIEWS, touched, writeBoard),
    alone: writeBoard,
  });
  compare(`Updates that each touch 1,000 different views of 50 rows, ${where}`, '/s', busy.beside, [
    'With none',
    busy.alone,
  ]);
}

/** The median time from the start of a write until another client's listener has it. */
async function latencyOf(
  write: () => Promise<unknown>,
  listen: (hear: () => void) => Promise<Watch>,
): Promise<number> {
  let hear = (): void => {};
  const watch = await listen(() => hear());
  const samples: number[] = [];
  while (samples.length < SAMPLES) {
    const startedAt = performance.now();
    const heard = new Promise<number>((resolve) => {
      hear = () => resolve(performance.now());
    });
    const [heardAt] = await Promise.all([heard, write()]);
    samples.push(1000 * (heardAt - startedAt));
  }
  await watch.close();
  return percentile(samples, 0.5);
}

async function latencies(
  sojourn: Sojourn,
  issues: SojournMap<Issue>,
  where: string,
): Promise<void> {
  const db = await connect(sojourn.url);
  const all = db.map<Issue>('issues');
  const write = (): Promise<unknown> => edit(issues, `board${randomBelow(BOARD_ROWS)}`);
  const { view, subscription } = await interleave({
    view: () => latencyOf(write, (hear) => boardOf(db, 'board').watch(hear)),
    subscription: () => latencyOf(write, (hear) => all.query({ prefix: 'board' }).subscribe(hear)),
  });
  compare(
    `From a write to a view that joins 50 rows, ${where}`,
    'µs',
    view,
    ['A subscription', subscription],
    1 / 3,
  );

  const sumOfView = db.view([all], ([map]) =>
    [...map.values({ prefix: 'board' })].reduce((sum, { edits }) => sum + edits, 0),
  );
  const sums = await interleave({
    view: () => latencyOf(write, (hear) => sumOfView.watch(hear)),
    query: () =>
      latencyOf(write, (hear) =>
        all
          .query({ prefix: 'board' })
          .sum((issue) => issue.edits)
          .watch(hear),
      ),
  });
  compare(`From a write to a view that sums 50 rows, ${where}`, 'µs', sums.view, [
    'A watched `sum`',
    sums.query,
  ]);
  await db.close();
}

async function measureOn(where: string, ...flags: string[]): Promise<void> {
  const sojourn = await Sojourn.start(...flags);
  const issues = await load(sojourn);
  await latencies(sojourn, issues, where);
  await writeRates(sojourn, issues, where);
  await sojourn.stop();
}

export async function views(): Promise<void> {
  await measureOn('on a folder');
  const redis = settings.peers.includes('redis') ? await startRedisProcess() : undefined;
  if (redis !== undefined)
    await measureOn('on Redis', '--store', redis.url).finally(() => redis.discard());
}
