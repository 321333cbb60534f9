import assert from 'node:assert';
import type { SojournMap } from '@sojourn/client';
import { bestIdioms, type Contender, Field, trialsOf } from '../field.js';
import { type Figure, interleave, rate } from '../measure.js';
import type { Idiom } from '../peers/peer.js';
import { type Account, keyOf, randomBelow } from '../records.js';
import { compare } from '../report.js';

const TRYOUT_SECONDS = 0.4;

type Targets = Partial<Record<Contender, number>>;

async function contest(
  work: string,
  idioms: Map<Contender, Idiom[]>,
  inFlight: number,
  callFor: (idiom: Idiom) => () => Promise<unknown>,
  targets: Targets,
): Promise<Figure | undefined> {
  const lineup = await bestIdioms(idioms, (idiom) =>
    rate(inFlight, callFor(idiom), TRYOUT_SECONDS),
  );
  const figures = await interleave(trialsOf(lineup, (idiom) => rate(inFlight, callFor(idiom))));
  for (const peer of ['redis', 'postgres'] as const) {
    compare(work, '/s', figures.sojourn, [lineup[peer]?.name ?? '', figures[peer]], targets[peer]);
  }
  return figures.sojourn;
}

/**
 * Makes updates and checks each answer: it is above every count that the key was known to have when
 * the call was made, and at most the number of calls made since.
 */
class Ledger {
  readonly #counts = new Map<string, { sent: Int32Array; seen: Int32Array }>();
  readonly #size: number;

  constructor(size: number) {
    this.#size = size;
  }

  updates(idiom: Idiom, pick: () => number): () => Promise<void> {
    const counts = this.#counts.get(idiom.data) ?? {
      sent: new Int32Array(this.#size),
      seen: new Int32Array(this.#size),
    };
    this.#counts.set(idiom.data, counts);
    const { sent, seen } = counts;
    return async () => {
      const index = pick();
      const known = seen[index] as number;
      sent[index] = (sent[index] as number) + 1;
      const visits = await idiom.visit(keyOf(index), 1);
      assert(visits > known && visits <= (sent[index] as number), 'an update gave a wrong count');
      seen[index] = Math.max(visits, seen[index] as number);
    };
  }

  check(): void {
    for (const { sent, seen } of this.#counts.values()) assert.deepEqual(seen, sent);
  }
}

/** Only a visitor with a loop or a call pays for V8's timeout. */
function visitWithCall(map: SojournMap<Account>): Idiom['visit'] {
  return (key, by) =>
    map.with({ by }).updateKey(
      key,
      (account) => {
        account.visits += Math.abs(by);
      },
      { returning: (account) => account.visits },
    );
}

export function updates(): Promise<void> {
  return Field.with(async (field) => {
    const size = 100_000;
    const idioms = await field.load(size);
    const ledger = new Ledger(size);
    const random = (idiom: Idiom) => ledger.updates(idiom, () => randomBelow(size));
    const hot = (idiom: Idiom) => ledger.updates(idiom, () => 0);
    for (const inFlight of [64, 256]) {
      const work = `Durable update, random keys of 100k, ${inFlight} in flight`;
      await contest(work, idioms, inFlight, random, { redis: 1.2, postgres: 3 });
    }
    await contest('Durable update, 1 in flight', idioms, 1, random, { redis: 0.7 });
    const [own] = idioms.get('sojourn') as [Idiom];
    const timed = { ...own, visit: visitWithCall(field.sojourn.accounts(size)) };
    for (const inFlight of [64, 1]) {
      const { straight, calling } = await interleave({
        straight: () => rate(inFlight, random(own)),
        calling: () => rate(inFlight, random(timed)),
      });
      const work = `Durable update whose visitor calls a function, ${inFlight} in flight`;
      compare(work, '/s', calling, ['With no call', straight]);
    }
    for (const inFlight of [64, 256]) {
      await contest(`Durable update, one hot key, ${inFlight} in flight`, idioms, inFlight, hot, {
        redis: 1.5,
      });
    }
    ledger.check();
  });
}

export function reads(): Promise<void> {
  return Field.with(async (field) => {
    const size = 100_000;
    const read = (idiom: Idiom) => async (): Promise<void> => {
      const index = randomBelow(size);
      assert((await idiom.nameOf(keyOf(index))) === `User ${index}`, 'a read gave a wrong name');
    };
    await contest('Read one field, 64 in flight', await field.load(size), 64, read, { redis: 1 });
  });
}

export function largeUpdates(): Promise<void> {
  return Field.with(async (field) => {
    const size = 1_000_000;
    const ledger = new Ledger(size);
    const random = (idiom: Idiom) => ledger.updates(idiom, () => randomBelow(size));
    await contest(
      'Durable update, random keys of 1M, 64 in flight',
      await field.load(size),
      64,
      random,
      {},
    );
    ledger.check();
  });
}
