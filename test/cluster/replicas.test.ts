import { expect, onTestFinished, test } from 'vitest';
import { startCluster } from '../../examples/cluster/redis.js';
import { Model, receipt, receiptsOf, Writer } from '../../packages/server/test/store/model.js';
import { open } from '../../packages/server/test/store/places.js';
import { eventually, homeOf, ownRedis } from './support.js';

async function primaryAndReplica() {
  const [primary, replica] = [await ownRedis(), await ownRedis()];
  await replica.call('replicaof', '127.0.0.1', primary.port);
  await primary.waitForReplica();
  const warnings: string[] = [];
  const store = await open(primary.url, { warn: (message) => warnings.push(message) });
  return { primary, replica, store, warnings };
}

const outcomeOf = (pending: Promise<unknown>) =>
  pending.then(
    () => 'stored',
    (error) => error.code,
  );

test('neither a commit nor its receipt is acknowledged before a replica has it', async () => {
  const { primary, replica, store } = await primaryAndReplica();
  const writer = new Writer(store);
  await writer.write([]);
  expect(await replica.call('xlen', 'sojourn:{map:map}:log')).toBe(1);

  replica.signal('SIGSTOP');
  let outcome = 'waiting';
  const written = outcomeOf(writer.write([], { receipts: [receipt('c', 1)] })).then((code) => {
    outcome = code;
  });
  await eventually(() => primary.call('info', 'clients')).toContain('blocked_clients:1');
  await store.read('other', { keys: ['a'] });
  expect(outcome).toBe('waiting');
  await written;
  expect(outcome).toBe('OUTCOME_UNKNOWN');
  expect(await outcomeOf(receiptsOf(store, 'c'))).toBe('STORE_UNAVAILABLE');

  replica.signal('SIGCONT');
  await eventually(() => receiptsOf(store, 'c')).toEqual({ epoch: 1, outcomes: ['c1'] });
});

test('a primary that loses its replica refuses writes for a while, then goes on alone', async () => {
  const { primary, replica, store, warnings } = await primaryAndReplica();
  await replica.kill();
  await eventually(() => store.healthy()).toBe(false);
  const writer = new Writer(store);
  await expect(writer.write([])).rejects.toThrow('only just lost its replica');
  expect(await primary.call('keys', '*{map:*')).toEqual([]);
  await eventually(() => outcomeOf(writer.write([]))).toBe('stored');
  expect(warnings.filter((warning) => warning.includes('on that node alone'))).toHaveLength(1);
});

test('a replica is not read from, whether it was one at the start or became one', async () => {
  const { primary, replica, store } = await primaryAndReplica();
  await expect(open(replica.url)).rejects.toThrow("Give the primary's address");
  await replica.call('replicaof', 'no', 'one');
  await primary.call('replicaof', '127.0.0.1', replica.port);
  await eventually(() => outcomeOf(store.read('map', { keys: [] }))).toBe('STORE_UNAVAILABLE');
});

test('in a cluster, writes go on after a primary hangs, and after a replica dies', async () => {
  const cluster = await startCluster({ replicated: true });
  onTestFinished(() => cluster.discard());
  const [store, other] = [await open(cluster.url), await open(cluster.url)];
  const write = async (map: string) => {
    const { head } = await store.read(map, { keys: [] });
    expect(await store.commit(map, new Model(head).after([]).last, [])).toBe(true);
  };
  await write('map');
  let calls = 0;
  other.follow('map', () => calls++);
  await eventually(() => calls).toBeGreaterThan(0);

  const { node } = await homeOf(cluster, 'sojourn', 'map');
  const hung = cluster.primaries.indexOf(node);
  const callsBefore = calls;
  node.signal('SIGSTOP');
  await eventually(() => outcomeOf(write('map'))).toBe('stored');
  await eventually(() => calls).toBeGreaterThan(callsBefore);
  expect((await other.read('map', { keys: [] })).head.revision).toBe(2);
  await node.kill();

  await cluster.replicas[(hung + 1) % 3].kill();
  for (const map of 'abcdefghij') await eventually(() => outcomeOf(write(map))).toBe('stored');
  await eventually(() => store.healthy()).toBe(true);
});
