// Generated views, and a plain model of the maps that tells what each gives and what it reads.

export const KEYS = Array.from({ length: 18 }, (_, n) => `${'abç'[n % 3]}/${n}`);
export const MAPS = ['a', 'b'];
export const INDEXES = {
  byN: { keyOf: (v) => v.n, multi: false },
  byTag: { keyOf: (v) => v.tags, multi: true },
};

/** Does each of `steps`. It runs here on the model, and on the server as a view. */
export function follow(steps, maps) {
  return steps.map(({ kind, map, key, range, stopAt }) => {
    const [own, other] = map === 'a' ? [maps.a, maps.b] : [maps.b, maps.a];
    if (kind === 'get') return own.get(key);
    if (kind === 'has') return own.has(key);
    if (kind === 'size') return own.size;
    if (kind === 'keys') return [...own.keys(range)];
    const rows = [];
    for (const [id, value] of own.entries(range)) {
      rows.push([id, value, kind === 'join' ? other.get(value.ref)?.n : null]);
      if (value.n === stopAt) break;
    }
    return rows;
  });
}

export function randomValue(random) {
  const tags = [...new Set([random(4), random(4)])].slice(random(3));
  return { n: random(6), tags, ref: KEYS[random(KEYS.length)], noise: random(1e6) };
}

export function randomSteps(random) {
  const pick = (items) => items[random(items.length)];
  return Array.from({ length: 1 + random(2) }, () => {
    const bounds = pick([
      {},
      { prefix: pick(['a/', 'b/1', 'ç', 'none']) },
      { gte: pick(KEYS), lt: 'ç/2' },
      { index: 'byN', equals: random(6) },
      { index: 'byN', gte: random(6) },
      { index: 'byTag', equals: random(4) },
      { index: 'byTag', lt: random(4) },
    ]);
    const range = { ...bounds, reverse: random(3) === 0, ...pick([{}, { limit: random(4) }]) };
    const kind = pick(['get', 'has', 'size', 'keys', 'scan', 'scan', 'join', 'join']);
    return { kind, map: pick(MAPS), key: pick(KEYS), range, stopAt: random(12) };
  });
}

const compare = (a, b) => a[0] - b[0] || (a[1] < b[1] ? -1 : a[1] > b[1] ? 1 : 0);

/** The places that an entry has in a range, each as its index value and its key. */
function placesOf({ index, equals, gte, lt, prefix = '' }, key, value) {
  if (value === undefined) return [];
  const isWithin = (at) =>
    (equals === undefined || at === equals) && !(at < gte) && !(lt !== undefined && at >= lt);
  if (index === undefined) return key.startsWith(prefix) && isWithin(key) ? [[0, key]] : [];
  return [INDEXES[index].keyOf(value)].flat().flatMap((at) => (isWithin(at) ? [[at, key]] : []));
}

/** One map as a view sees it. `tests` gets a test of writes for each read. */
function readerOf(entries, tests) {
  function* scan(range) {
    const direction = range.reverse ? -1 : 1;
    const places = [...entries].flatMap(([key, value]) => placesOf(range, key, value));
    let covers = (_place) => false;
    tests.push(({ key, before, after }) =>
      [before, after].some((value) => placesOf(range, key, value).some((place) => covers(place))),
    );
    const seen = new Set();
    for (const place of places.sort((a, b) => direction * compare(a, b))) {
      if (seen.size === range.limit) return;
      covers = (other) => direction * compare(other, place) <= 0;
      if (seen.size < seen.add(place[1]).size) yield place[1];
    }
    if (seen.size !== range.limit) covers = () => true;
  }
  const get = (key) => {
    tests.push((write) => write.key === key);
    return entries.get(key);
  };
  return {
    get,
    has: (key) => get(key) !== undefined,
    get size() {
      tests.push(({ before, after }) => (before === undefined) !== (after === undefined));
      return entries.size;
    },
    keys: scan,
    *entries(range) {
      for (const key of scan(range)) yield [key, entries.get(key)];
    },
  };
}

/** What the steps give on this state, and whether a write overlaps what they read. */
export function evaluate(steps, state) {
  const tests = { a: [], b: [] };
  const result = follow(steps, { a: readerOf(state.a, tests.a), b: readerOf(state.b, tests.b) });
  return { result, overlaps: (write) => tests[write.map].some((test) => test(write)) };
}
