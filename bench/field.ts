import type { Idiom, Peer } from './peers/peer.js';
import { startPostgres } from './peers/postgres.js';
import { startRedis } from './peers/redis.js';
import { Sojourn } from './peers/sojourn.js';

export type Contender = 'sojourn' | 'redis' | 'postgres';
export type Lineup = Partial<Record<Contender, Idiom>>;

/** Sojourn and the peers that are installed, each newly started. */
export class Field {
  readonly sojourn: Sojourn;
  readonly #peers: [Contender, Peer][];

  private constructor(sojourn: Sojourn, peers: [Contender, Peer][]) {
    this.sojourn = sojourn;
    this.#peers = peers;
  }

  static async with(work: (field: Field) => Promise<void>): Promise<void> {
    const sojourn = await Sojourn.start();
    const started = { sojourn, redis: await startRedis(), postgres: await startPostgres() };
    const peers = Object.entries(started).filter(([, peer]) => peer) as [Contender, Peer][];
    await work(new Field(sojourn, peers));
    for (const [, peer] of peers) await peer.stop();
  }

  async load(count: number): Promise<Map<Contender, Idiom[]>> {
    const idioms = new Map<Contender, Idiom[]>();
    for (const [name, peer] of this.#peers) idioms.set(name, await peer.load(count));
    return idioms;
  }
}

/** Gives each contender the idiom that scores highest in a trial of the work at hand. */
export async function bestIdioms(
  idioms: Map<Contender, Idiom[]>,
  score: (idiom: Idiom) => Promise<number>,
): Promise<Lineup> {
  const lineup: Lineup = {};
  for (const [contender, candidates] of idioms) {
    let best = Number.NEGATIVE_INFINITY;
    for (const idiom of [...candidates, ...candidates]) {
      const scored = await score(idiom);
      if (scored > best) [best, lineup[contender]] = [scored, idiom];
    }
  }
  return lineup;
}

export function trialsOf(
  lineup: Lineup,
  trial: (idiom: Idiom) => Promise<number>,
): Partial<Record<Contender, () => Promise<number>>> {
  return Object.fromEntries(
    Object.entries(lineup).map(([name, idiom]) => [name, () => trial(idiom)]),
  );
}
