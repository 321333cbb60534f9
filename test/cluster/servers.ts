import { connect } from '@sojourn/client';
import { onTestFinished } from 'vitest';
import { spawnServer } from '../../packages/server/test/support/servers.js';
import { newPrefix } from './support.js';

/** Two server processes on the same data. */
export async function twoServers(store: string, limits = {}) {
  const redisPrefix = newPrefix();
  const servers = await Promise.all([1, 2].map(() => spawnServer({ store, redisPrefix, limits })));
  onTestFinished(async () => void (await Promise.all(servers.map((server) => server.close()))));
  return { servers, prefix: redisPrefix };
}

export async function clientOf(url: string | string[]) {
  const client = await connect(url);
  onTestFinished(() => client.close());
  return client;
}

/** Subscribes, and replays the changes into `entries`. `faults` lists each that does not fit. */
export async function mirror(query, options = {}) {
  const view = { entries: new Map(), changes: [], faults: [], resets: 0 };
  const onChange = (change) => {
    const { type, key, value, previous } = change;
    view.changes.push(change);
    if (view.entries.get(key) !== previous) view.faults.push(change);
    if (type === 'leave') view.entries.delete(key);
    else view.entries.set(key, value);
  };
  const subscription = await query.subscribe(onChange, {
    onReset() {
      view.resets++;
      view.entries.clear();
    },
    onError: (error) => view.faults.push(error),
    ...options,
  });
  return Object.assign(view, { subscription });
}

export async function entriesOf(query) {
  return new Map(await query.map((value, key) => [key, value]).toArray());
}

export const ACCOUNTS = 20;
export const TOTAL = ACCOUNTS * 100;

export const openAccounts = (map) =>
  map.setMany(Array.from({ length: ACCOUNTS }, (_, n) => [`a${n}`, 100]));

/** The step decides the accounts and the amount, so that a run can be checked afterwards. */
export function transferOf(step: number) {
  return {
    from: `a${step % ACCOUNTS}`,
    to: `a${(step * 7 + 3) % ACCOUNTS}`,
    amount: 1 + (step % 9),
  };
}

export function transfer(map, step: number) {
  const move = transferOf(step);
  return map.with({ move }).update((accounts) => {
    accounts.set(move.from, accounts.get(move.from) - move.amount);
    accounts.set(move.to, accounts.get(move.to) + move.amount);
  });
}
