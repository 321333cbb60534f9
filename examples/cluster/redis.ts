// Throwaway redis-server processes on loopback, for the demo and the cluster tests.
import { type ChildProcess, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { Redis } from 'ioredis';

/** A name may go on with a first argument, as in `{ 'rename-command WAIT': '' }`. */
type Settings = Record<string, string | number>;

const SLOTS = 16384;
const running = new Set<RedisProcess>();
process.on('exit', () => {
  for (const redis of running) redis.discard();
});

export function requireRedis(): void {
  const { stdout } = spawnSync('redis-server', ['--version'], { encoding: 'utf8' });
  if (Number(/v=(\d+)/.exec(stdout ?? '')?.[1]) >= 7) return;
  console.error(
    'This needs redis-server 7 or later on the PATH. Install it with\n' +
      '  sudo apt-get install redis-server    (Debian, Ubuntu)\n' +
      '  brew install redis                   (macOS)',
  );
  process.exit(1);
}

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

async function waitFor(what: string, check: () => Promise<boolean>): Promise<void> {
  const deadline = Date.now() + 30_000;
  while (!(await check().catch(() => false))) {
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${what}.`);
    await delay(50);
  }
}

export class RedisProcess {
  readonly port: number;
  readonly url: string;
  readonly #folder = mkdtempSync(join(tmpdir(), 'sojourn-redis-'));
  readonly #settings: Settings;
  #child: ChildProcess | undefined;

  static async start(settings: Settings = {}): Promise<RedisProcess> {
    const redis = new RedisProcess(await freePort(), settings);
    await redis.run();
    return redis;
  }

  private constructor(port: number, settings: Settings) {
    this.port = port;
    this.url = `redis://127.0.0.1:${port}`;
    this.#settings = {
      port,
      bind: '127.0.0.1',
      save: '',
      appendonly: 'yes',
      appendfsync: 'always',
      'repl-diskless-sync-delay': 0,
      ...settings,
    };
  }

  /** Starts the process, or starts it again on the same port and data. */
  async run(): Promise<void> {
    const args = Object.entries(this.#settings).flatMap(([name, value]) => [
      ...`--${name}`.split(' '),
      `${value}`,
    ]);
    this.#child = spawn('redis-server', args, { cwd: this.#folder, stdio: 'ignore' });
    running.add(this);
    await waitFor(`Redis on port ${this.port}`, async () => (await this.call('ping')) === 'PONG');
  }

  async call<T = string>(command: string, ...args: (string | number | Buffer)[]): Promise<T> {
    const password = this.#settings.requirepass?.toString();
    const redis = new Redis(this.port, '127.0.0.1', { password, retryStrategy: null, protocol: 2 });
    redis.on('error', () => {});
    try {
      return (await redis.call(command, ...args)) as T;
    } finally {
      if (redis.status !== 'end') redis.disconnect();
    }
  }

  /** Resolves once a replica has acknowledged something, which it does only when it is in step. */
  async waitForReplica(): Promise<void> {
    await this.call('config', 'set', 'repl-ping-replica-period', 1);
    await waitFor(`a replica of port ${this.port}`, async () =>
      /state=online,offset=[1-9]/.test(await this.call('info', 'replication')),
    );
  }

  signal(signal: NodeJS.Signals): void {
    this.#child?.kill(signal);
  }

  async kill(): Promise<void> {
    if (this.#child?.kill('SIGKILL')) await once(this.#child, 'exit');
  }

  discard(): void {
    this.signal('SIGKILL');
    rmSync(this.#folder, { recursive: true, force: true, maxRetries: 3 });
    running.delete(this);
  }
}

export interface Cluster {
  readonly url: string;
  readonly primaries: RedisProcess[];
  /** Each follows the primary of the same index. */
  readonly replicas: RedisProcess[];
  discard(): void;
}

/** Three primaries, with a replica each if asked. A failover takes about three seconds. */
export async function startCluster({
  replicated = false,
  settings = {},
}: {
  replicated?: boolean;
  settings?: Settings | (() => Promise<Settings>);
} = {}): Promise<Cluster> {
  const nodes: RedisProcess[] = [];
  const busPorts: number[] = [];
  for (let index = 0; index < (replicated ? 6 : 3); index++) {
    const busPort = await freePort();
    const clustered = { 'cluster-enabled': 'yes', 'cluster-node-timeout': 2000 };
    const own = typeof settings === 'function' ? await settings() : settings;
    const node = await RedisProcess.start({ ...clustered, 'cluster-port': busPort, ...own });
    await node.call('cluster', 'set-config-epoch', index + 1);
    for (const [other, { port }] of nodes.entries()) {
      await node.call('cluster', 'meet', '127.0.0.1', port, busPorts[other] as number);
    }
    nodes.push(node);
    busPorts.push(busPort);
  }
  const [primaries, replicas] = [nodes.slice(0, 3), nodes.slice(3)];
  await Promise.all(
    primaries.map(async (primary, index) => {
      const [first, end] = [index, index + 1].map((n) => Math.round((n * SLOTS) / 3));
      await primary.call('cluster', 'addslotsrange', first as number, (end as number) - 1);
      const replica = replicas[index];
      if (!replica) return;
      const id = await primary.call('cluster', 'myid');
      await waitFor(
        'the nodes to meet',
        async () => !!(await replica.call('cluster', 'replicate', id)),
      );
      await primary.waitForReplica();
    }),
  );
  for (const node of nodes) {
    await waitFor('the cluster to form', async () => {
      const known = (await node.call('cluster', 'nodes')).match(/slave/g)?.length ?? 0;
      return known === replicas.length && (await node.call('cluster', 'info')).includes('state:ok');
    });
  }
  return {
    url: `redis+cluster://${primaries.map(({ port }) => `127.0.0.1:${port}`).join(',')}`,
    primaries,
    replicas,
    discard(): void {
      for (const node of nodes) node.discard();
    },
  };
}
