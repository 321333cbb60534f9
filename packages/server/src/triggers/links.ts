/**
 * Which maps the triggers of each map name, as this server last saw it. It tells beforehand which locks a
 * write needs. It is only a forecast: a round checks it against the catalogs that it has read.
 */
export class TriggerLinks {
  /** Hears when a map gets its first trigger, or loses its last. */
  onChange: (map: string, hasTriggers: boolean) => void = () => {};
  readonly #named = new Map<string, readonly string[]>();

  get isEmpty(): boolean {
    return this.#named.size === 0;
  }

  has(map: string): boolean {
    return this.#named.has(map);
  }

  /** `named` is undefined for a map with no trigger. */
  note(map: string, named: readonly string[] | undefined): void {
    const had = this.#named.has(map);
    if (named !== undefined) this.#named.set(map, named);
    else if (had) this.#named.delete(map);
    if (had !== (named !== undefined)) this.onChange(map, !had);
  }

  /** The maps that triggers can read or write after a write to one of `maps`. */
  reachOf(maps: Iterable<string>): Set<string> {
    const reach = new Set<string>();
    const follow = (map: string): void => {
      for (const name of this.#named.get(map) ?? []) reach.add(name);
    };
    for (const map of maps) follow(map);
    for (const map of reach) follow(map);
    return reach;
  }

  /** Whether a timer of `map` can change what a reader of `maps` sees, beside its own entry. */
  leadsTo(map: string, maps: readonly string[]): boolean {
    const reach = this.reachOf([map]);
    return maps.some((name) => reach.has(name));
  }
}
