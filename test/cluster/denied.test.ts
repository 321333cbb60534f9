import { describe, expect, onTestFinished, test } from 'vitest';
import { startCluster } from '../../examples/cluster/redis.js';
import { Writer } from '../../packages/server/test/store/model.js';
import { open, refusalOf } from '../../packages/server/test/store/places.js';
import {
  addUser,
  eventually,
  homeOf,
  openWarned,
  outcomeOf,
  ownRedis,
  shared,
  useEveryNode,
} from './support.js';

const NO_REPLICA_LIST = ['-cluster|nodes', '-cluster|myid'];

async function addReplica(primary) {
  const replica = await ownRedis();
  await replica.call('replicaof', '127.0.0.1', primary.port);
  await primary.waitForReplica();
}

const messageOf = (pending: Promise<unknown>) =>
  pending.then(
    () => 'stored',
    (error) => `${error.code}: ${error.message}`,
  );

test.each([
  ['EVAL', /does not allow EVAL .*rename-command/],
  ['XADD', /forbids this user XADD.*do not rename/],
  ['HLEN', /forbids this user HLEN.*do not rename/],
])('%s, renamed away, is named', async (command, words) => {
  const redis = await ownRedis({ [`rename-command ${command}`]: '' });
  expect(await refusalOf(redis.url)).toMatch(words);
});

test('INFO, denied, is named', async () => {
  const redis = await ownRedis();
  expect(await refusalOf(await addUser(redis.url, [redis], '-info'))).toMatch(/allow INFO .*ACL/);
});

test('a Redis without HELLO and AUTH does not get the password into a message', async () => {
  const { port } = await ownRedis({ 'rename-command HELLO': '', 'rename-command AUTH': '' });
  expect(await refusalOf(`redis://:secret@127.0.0.1:${port}`)).toContain("unknown command 'auth'");
});

test.each([{ 'rename-command WAIT': '' }, { 'user default on nopass ~* &* +@all': '-wait' }])(
  'with %j, a primary with a replica is written only if the address accepts the risk',
  async (settings) => {
    const primary = await ownRedis(settings);
    const { store, warnings } = await openWarned(primary.url);
    expect(warnings).toEqual([expect.stringMatching(/does not allow WAIT.*replicas=ignore/)]);
    const writer = new Writer(store);
    await writer.write([]);

    await addReplica(primary);
    await eventually(() => store.health()).toBe('unavailable');
    const refusal = /^STORE_UNAVAILABLE.*does not allow WAIT.*replicas=ignore/;
    expect(await messageOf(writer.write([]))).toMatch(refusal);
    expect(await primary.call('xlen', 'sojourn:{map:map}:log')).toBe(1);
    expect(await refusalOf(primary.url)).toMatch(refusal);

    const risky = await openWarned(`${primary.url}?replicas=ignore`, { redisPrefix: 'other' });
    await new Writer(risky.store).write([]);
    expect(risky.warnings).toEqual([expect.stringContaining('can lose acknowledged writes')]);
  },
);

test('a write whose WAIT is denied stays unknown, and the next is refused', async () => {
  const primary = await ownRedis();
  await addReplica(primary);
  const writer = new Writer(await open(primary.url));
  await writer.write([]);
  await primary.call('acl', 'setuser', 'default', '-wait');
  expect(await messageOf(writer.write([]))).toMatch(/^OUTCOME_UNKNOWN.*does not allow WAIT/);
  expect(await messageOf(writer.write([]))).toMatch(/^STORE_UNAVAILABLE.*does not allow WAIT/);
  await primary.call('acl', 'setuser', 'default', '+wait');
  expect(await writer.store.health()).toBe('ready');
});

describe('a cluster without replicas', () => {
  const cluster = shared(() => startCluster());
  const urlWith = (...rules: string[]) => addUser(cluster().url, cluster().primaries, ...rules);

  test.each(['-cluster|myid -cluster|replicas -cluster|info', '-cluster|nodes +cluster|replicas'])(
    'works with %s',
    async (rules) => {
      const { store, warnings } = await openWarned(
        await urlWith('+config|get', ...rules.split(' ')),
      );
      await useEveryNode(store, 'sojourn');
      expect(warnings).toEqual([]);
    },
  );

  test('names what it cannot do without', async () => {
    expect(await refusalOf(await urlWith('-cluster|slots'))).toMatch(/allow CLUSTER SLOTS .*ACL/);
    const url = await urlWith(...NO_REPLICA_LIST);
    expect(await refusalOf(url)).toMatch(/does not allow CLUSTER NODES.*replicas=ignore/);
    await useEveryNode(await open(`${url}?replicas=ignore`), 'sojourn');
  });

  test('warns that it cannot read cluster-node-timeout', async () => {
    const { warnings } = await openWarned(await urlWith());
    expect(warnings).toContainEqual(expect.stringMatching(/cluster-node-timeout.*cannot tell/));
  });

  test('is sent no script without a key', async () => {
    const { url, primaries } = cluster();
    for (const node of primaries) {
      await node.call('config', 'set', 'slowlog-log-slower-than', 0, 'slowlog-max-len', 10_000);
    }
    await useEveryNode(await open(url), 'sojourn');
    for (const node of primaries) {
      const entries = await node.call<[number, number, number, string[]][]>('slowlog', 'get', -1);
      const scripts = entries.map(([, , , args]) => args).filter(([name]) => /^eval/.test(name));
      expect(scripts.length).toBeGreaterThan(2);
      expect(scripts.filter(([, , keyCount]) => keyCount === '0')).toEqual([]);
    }
  });

  test('opens and is ready while the slot of its first probe is being moved', async () => {
    const { slot, node } = await homeOf(cluster(), 'sojourn', '0');
    const other = cluster().primaries.find((each) => each !== node);
    await node.call('cluster', 'setslot', slot, 'migrating', await other.call('cluster', 'myid'));
    onTestFinished(async () => void (await node.call('cluster', 'setslot', slot, 'stable')));
    expect(await (await open(cluster().url)).health()).toBe('ready');
    expect(await node.call('info', 'errorstats')).toContain('errorstat_ASK');
  });

  test('is not ready while it is down, without CLUSTER INFO', async () => {
    const store = await open(await urlWith('-cluster|info'));
    const { slot, node } = await homeOf(cluster(), 'sojourn', 'map');
    await node.call('cluster', 'delslots', slot);
    await eventually(() => store.health()).toBe('unavailable');
    await node.call('cluster', 'addslots', slot);
    await eventually(() => store.health()).toBe('ready');
  });
});

test('a lost replica stops writes until it is marked as failed, by whichever command', async () => {
  const cluster = await startCluster({ replicated: true });
  onTestFinished(() => cluster.discard());
  const nodes = [...cluster.primaries, ...cluster.replicas];
  const openWith = async (...rules: string[]) =>
    openWarned(await addUser(cluster.url, nodes, '+config|get', ...rules));
  const byNodes = await openWith('-cluster|myid');
  const byReplicas = await openWith('-cluster|nodes', '+cluster|replicas');
  const blind = await openWith(...NO_REPLICA_LIST);
  expect(blind.warnings).toContainEqual(expect.stringContaining('does not allow CLUSTER NODES'));

  const { node } = await homeOf(cluster, 'sojourn', 'map');
  const [lost] = nodes.splice(3 + cluster.primaries.indexOf(node), 1);
  const setNodeTimeout = (where: typeof nodes, ms: number) =>
    Promise.all(where.map((each) => each.call('config', 'set', 'cluster-node-timeout', ms)));
  // The refusal then lasts for as long as the test needs.
  await setNodeTimeout(nodes, 600_000);
  await lost.kill();
  const write = ({ store }) => new Writer(store).write([]);
  for (const each of [byNodes, byReplicas]) {
    await eventually(() => messageOf(write(each))).toContain('only just lost its replica');
  }
  await eventually(() => messageOf(write(blind))).toContain('does not allow CLUSTER NODES');

  // Only the others time out, so it is their verdict that ends the refusal, not the grace.
  const others = nodes.filter((each) => each !== node);
  await setNodeTimeout(others, 2000);
  for (const { store } of [byNodes, byReplicas]) {
    await eventually(() => store.health()).toBe('ready');
  }
  expect(await outcomeOf(write(blind))).toBe('STORE_UNAVAILABLE');
});
