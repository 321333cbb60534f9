// Sends one burst from many connections. It runs at the lowest priority, as if on another machine, so
// that it does not take a processor from the server or from the client whose wait is measured.
import { once } from 'node:events';
import { type Client, connect } from '@sojourn/client';
import { type Account, keyOf } from './records.js';

const [url = '', map = '', kind = ''] = process.argv.slice(2);
const EACH = 1000;

function ownEntry(db: Client, at: number) {
  return db
    .map<Account>(map)
    .with({ at })
    .query({ prefix: keyOf(at) })
    .filter((account) => account.visits !== -at - 1);
}

const BURSTS: Record<string, [connections: number, send: (db: Client, at: number) => unknown]> = {
  subscriptions: [10, (db, at) => ownEntry(db, at).subscribe(() => {})],
  watches: [
    10,
    (db, at) =>
      ownEntry(db, at)
        .toArray()
        .watch(() => {}),
  ],
  calls: [
    60,
    (db, at) =>
      db.map<Account>(map).updateKey(keyOf(at % 10_000), (account) => void account.visits++),
  ],
};

const [connections = 0, send] = BURSTS[kind] ?? [];
const clients = await Promise.all(Array.from({ length: connections }, () => connect(url)));
process.send?.('ready');
await once(process, 'message');
await Promise.all(
  clients.flatMap((db, nth) =>
    Array.from({ length: EACH }, (_, at) => send?.(db, nth * EACH + at)),
  ),
);
await Promise.all(clients.map((db) => db.close()));
process.exit();
