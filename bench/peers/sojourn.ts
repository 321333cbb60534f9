import {
  type ChildProcess,
  type ChildProcessByStdio,
  execFileSync,
  spawn,
} from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { resolve } from 'node:path';
import type { Readable } from 'node:stream';
import { fileURLToPath } from 'node:url';
import { type Client, connect, type SojournMap } from '@sojourn/client';
import { SignJWT } from 'jose';
import { settings } from '../measure.js';
import { type Account, entriesUpTo } from '../records.js';
import { type Idiom, type Peer, temporaryFolder } from './peer.js';

const COMMAND = 'packages/server/dist/cli/main.js';
const SECRET = randomUUID();

export function visit(map: SojournMap<Account>, key: string, by: number): Promise<number> {
  return map.with({ by }).updateKey(
    key,
    (account) => {
      account.visits += by;
    },
    { returning: (account) => account.visits },
  );
}

/** The regular expression is what needs the sandbox. */
export function visitIfEmailFits(
  map: SojournMap<Account>,
  key: string,
  by: number,
): Promise<number> {
  return map.with({ by }).updateKey(
    key,
    (account) => {
      if (/^[a-z0-9.]+@[a-z0-9.]+$/.test(account.email)) account.visits += by;
    },
    { returning: (account) => account.visits },
  );
}

/** `sojourn serve` with its defaults, on a folder. */
export class Sojourn implements Peer {
  url = '';
  db!: Client;
  #child!: ChildProcess;
  readonly folder = temporaryFolder();
  #checkout = settings.checkout;
  #flags: string[] = [];
  /** What comes before `sojourn` in a command line. */
  #launcher = [process.execPath];
  /** A server that signs users in lets nobody else in without one. */
  #token: string | undefined;

  static start(...flags: string[]): Promise<Sojourn> {
    return Sojourn.startIn([], ...flags);
  }

  /** The wrapper must replace itself with the command that follows it. */
  static async startIn(wrapper: readonly string[], ...flags: string[]): Promise<Sojourn> {
    const sojourn = new Sojourn();
    sojourn.#launcher.unshift(...wrapper);
    sojourn.#token = flags.includes('--rules') ? randomUUID() : undefined;
    sojourn.#flags = sojourn.#token ? [...flags, '--token', sojourn.#token] : flags;
    await sojourn.#run();
    return sojourn;
  }

  /** `rules` is a file in bench/. */
  static startWithRules(rules: string, ...flags: string[]): Promise<Sojourn> {
    const path = fileURLToPath(new URL(`../${rules}`, import.meta.url));
    // One user writes more here than the default budget allows.
    const budget = ['--limit', `userWriteBytes=${2 ** 40}`];
    return Sojourn.start('--jwt-secret', SECRET, '--rules', path, ...budget, ...flags);
  }

  static async startFrom(checkout: string): Promise<Sojourn> {
    const sojourn = new Sojourn();
    sojourn.#checkout = checkout;
    await sojourn.#run();
    return sojourn;
  }

  get pid(): number {
    return this.#child.pid as number;
  }

  /** Starts the `sojourn` command, in the server's wrapper. */
  command(...words: string[]): ChildProcessByStdio<null, Readable, null> {
    const [program = '', ...rest] = [...this.#launcher, resolve(this.#checkout, COMMAND), ...words];
    const child = spawn(program, rest, { stdio: ['ignore', 'pipe', 'inherit'] });
    process.once('exit', () => child.kill('SIGKILL'));
    return child;
  }

  async signIn(sub: string, claims: object = {}): Promise<Client> {
    const jwt = new SignJWT({ sub, ...claims })
      .setProtectedHeader({ alg: 'HS256' })
      .setExpirationTime('1d');
    return connect(this.url, { token: await jwt.sign(new TextEncoder().encode(SECRET)) });
  }

  /** A counter with no labels, by its name after `sojourn_`. */
  async metric(name: string): Promise<number> {
    const headers = { authorization: `Bearer ${this.#token}` };
    const text = await (
      await fetch(`${this.url.replace('ws', 'http')}/metrics`, { headers })
    ).text();
    return Number(new RegExp(`^sojourn_${name} (\\S+)$`, 'm').exec(text)?.[1]);
  }

  accounts(count: number): SojournMap<Account> {
    return this.db.map<Account>(`accounts${count}`);
  }

  async load(count: number): Promise<Idiom[]> {
    await this.accounts(count).setMany(entriesUpTo(count));
    let map = this.accounts(count);
    let { db } = this;
    const accounts = (): SojournMap<Account> => {
      if (db !== this.db) [db, map] = [this.db, this.accounts(count)];
      return map;
    };
    const idiom: Idiom = {
      name: 'Sojourn',
      data: 'sojourn',
      visit: (key, by) => visit(accounts(), key, by),
      visitIfEmailFits: (key, by) => visitIfEmailFits(accounts(), key, by),
      nameOf: (key) => accounts().applyToKey(key, (account) => account.name),
      async scoresByCountry(minAge) {
        const totals = await accounts()
          .with({ minAge })
          .query()
          .filter((account) => account.active && account.age >= minAge)
          .groupBy(
            (account) => account.country,
            (total, account) => total + account.score,
            0,
          );
        return Object.fromEntries(totals);
      },
      topTen: async () =>
        accounts()
          .query()
          .sort((a, b) => b.score - a.score)
          .limit(10)
          .map((account) => account.name)
          .toArray(),
    };
    return [idiom];
  }

  async restart(): Promise<void> {
    await this.stop();
    await this.#run();
  }

  /** Resolves once the process is gone. `recover` starts another on the same folder. */
  async crash(): Promise<void> {
    this.#child.kill('SIGKILL');
    await once(this.#child, 'exit');
  }

  async recover(): Promise<void> {
    void this.db.close();
    await this.#run();
  }

  /** The resident sizes of the server and its descendants, added up, so shared pages count for each. */
  megabytes(): number {
    const lines = execFileSync('ps', ['-A', '-o', 'pid=,ppid=,rss='], { encoding: 'utf8' })
      .trim()
      .split('\n');
    const processes = lines.map((line) => line.trim().split(/\s+/).map(Number));
    const own = processes.filter(([pid]) => pid === this.#child.pid);
    // The loop also visits what it appends. A confined sandbox process is a grandchild.
    for (const [pid] of own) own.push(...processes.filter(([, parent]) => parent === pid));
    return own.reduce((total, [, , kibibytes = 0]) => total + (kibibytes * 1024) / 1e6, 0);
  }

  async stop(): Promise<void> {
    await this.db.close();
    if (this.#child.kill()) await once(this.#child, 'exit');
  }

  async #run(): Promise<void> {
    const flags = ['serve', '--port', '0', '--store', this.folder, '--log-level', 'error'];
    const child = this.command(...flags, ...this.#flags);
    this.#child = child;
    const [line] = await once(child.stdout, 'data');
    this.url = String(line).trim().replace('listening on ', '');
    this.db = await connect(this.url, { token: this.#token });
  }
}
