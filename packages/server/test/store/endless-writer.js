import { setTimeout as delay } from 'node:timers/promises';
import { openStore } from '../../dist/store/open.js';

process.on('disconnect', () => process.exit());
const store = await openStore(process.argv[2], {
  retention: { logMs: 1e9, logBytes: 1e9, receiptMs: 1e9 },
  cacheBytes: 1e6,
  memoryBytes: 2 ** 32,
  warn: (warning) => process.send({ warning }),
});

for (;;) {
  try {
    const head = store.local.head('map');
    const revision = head.revision + 1;
    const after = { value: new Uint8Array(1000), expiresAt: 0 };
    const commit = {
      head: { revision, stamp: revision, size: revision, nextExpiry: 0 },
      previousStamp: head.stamp,
      time: Date.now(),
      writes: [{ key: `${revision}`, before: undefined, after }],
    };
    const outcomes = Buffer.from(`${revision}`);
    const receipts = [{ client: 'c', epoch: 1, lastId: revision, floor: revision, outcomes }];
    const change = { map: 'map', from: head, commit, receipts };
    if (await store.commit([change])) process.send({ acknowledged: revision });
  } catch (error) {
    const health = await store.health();
    process.send({ failure: `${error.code} ${health} ${error.message}` });
    await delay(10);
  }
}
