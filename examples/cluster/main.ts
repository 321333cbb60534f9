// Two servers on one Redis Cluster: a subscriber on one hears the writes made on the other.
import { connect } from '@sojourn/client';
import { createServer } from '@sojourn/server';
import { requireRedis, startCluster } from './redis.js';

interface Order {
  item: string;
  status: 'placed' | 'shipped';
}

requireRedis();
process.on('SIGINT', () => process.exit(130));
console.log('Starting a Redis Cluster of three primaries and three replicas...');
const cluster = await startCluster({ replicated: true });

// The servers know nothing of each other. They share only the store.
const options = { port: 0, store: cluster.url, logLevel: 'silent' } as const;
const [serverA, serverB] = await Promise.all([createServer(options), createServer(options)]);
const [a, b] = await Promise.all([connect(serverA.url), connect(serverB.url)]);
console.log(`Server A is at ${serverA.url}, server B at ${serverB.url}.\n`);

const ordersAtA = a.map<Order>('orders');
await ordersAtA.set('1', { item: 'kettle', status: 'placed' });
await ordersAtA.set('2', { item: 'teapot', status: 'placed' });

// The filter runs on server B, which follows the map's log in Redis.
const shipped = b
  .map<Order>('orders')
  .query()
  .filter((order) => order.status === 'shipped')
  .map((order) => order.item)
  .changes();

async function shipAndHear(id: string): Promise<void> {
  await ordersAtA.updateKey(id, (order) => {
    order.status = 'shipped';
  });
  console.log(`Through A: shipped order ${id}.`);
  const { value: change } = await shipped.next();
  console.log(`Heard on B: ${change?.type} ${change?.key} (${change?.value}).\n`);
}

await shipAndHear('1');

console.log('Killing the primary that holds the orders. Its replica takes over...');
for (const primary of cluster.primaries) {
  if ((await primary.call<string[]>('keys', '*orders*')).length > 0) await primary.kill();
}
await shipAndHear('2');

await shipped.close();
await Promise.all([a.close(), b.close()]);
await Promise.all([serverA.close(), serverB.close()]);
cluster.discard();
