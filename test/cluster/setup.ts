import { requireRedis, startCluster } from '../../examples/cluster/redis.js';

/** Servers that a test starts without naming a store get this cluster, under a prefix of their own. */
export default async function setup() {
  requireRedis();
  const cluster = await startCluster();
  process.env.SOJOURN_TEST_STORE = cluster.url;
  return () => cluster.discard();
}
