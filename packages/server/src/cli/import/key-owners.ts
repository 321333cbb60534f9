/** For each key, what has it, such as the number of a record. */
export class KeyOwners<Owner = number> {
  // One Map holds 16 million keys at most, so there is one for each last character.
  readonly #shards = new Map<string, Map<string, Owner>>();

  get(key: string): Owner | undefined {
    return this.#shards.get(key.slice(-1))?.get(key);
  }

  set(key: string, owner: Owner): void {
    const last = key.slice(-1);
    const shard = this.#shards.get(last) ?? new Map<string, Owner>();
    this.#shards.set(last, shard);
    // A copy, since a slice would keep its whole chunk of the file in memory.
    shard.set(` ${key}`.slice(1), owner);
  }
}
