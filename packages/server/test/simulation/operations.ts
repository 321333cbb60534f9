// What simulated clients do, each as a request and as a step of the plain model. A value is the list
// of the operations that wrote it, so a write that is lost, doubled or misplaced shows in any read.
import { encodeValue, packVisitor } from '@sojourn/serializer/internal';
import { Visitor } from '../../src/model/visitor.js';

export const MAPS = ['a', 'b', 'c'];
/** Its entries expire at once. They keep expiry busy, and are not in the model. */
export const FLEETING = 'fleeting';
const KEYS = ['k0', 'k1', 'k2', 'k3', 'k4', 'k5'];

/** By map, then by key. */
export type State = Record<string, Record<string, string[]>>;

export const copyOf = (state: State): State =>
  Object.fromEntries(MAPS.map((map) => [map, { ...state[map] }]));

export interface Operation {
  readonly name: string;
  readonly writes: boolean;
  /** As `map/key`, or `map/` for the whole of one. */
  readonly touches: string[];
  request(admit): object;
  /** Changes the state, and returns the answer. */
  model(state: State): unknown;
}

export const visitor = (admit, fn, captures?) => {
  const packed = packVisitor(fn, captures);
  return new Visitor(packed.codes.map(admit), packed.captures);
};

/** The transaction's maps in the model. */
function modelMap(entries: Record<string, string[]>) {
  return {
    get: (key) => entries[key],
    set: (key, value) => Object.assign(entries, { [key]: value }),
    delete: (key) => key in entries && delete entries[key],
    entries: () => Object.entries(entries).sort(([a], [b]) => (a < b ? -1 : 1)),
    keys: ({ gte, limit }) =>
      Object.keys(entries)
        .filter((key) => key >= gte)
        .sort()
        .slice(0, limit),
    get size() {
      return Object.keys(entries).length;
    },
  };
}

function transaction(name: string, kind: string, maps: string[], fn, captures): Operation {
  return {
    name,
    writes: kind === 'update',
    touches: maps.map((map) => `${map}/`),
    request: (admit) => ({ kind, maps, argument: 'array', visitor: visitor(admit, fn, captures) }),
    model(state) {
      const draft = copyOf(state);
      try {
        const result = fn(maps.map((map) => modelMap(draft[map])));
        Object.assign(state, draft);
        return result;
      } catch {
        return 'VISITOR_THREW';
      }
    },
  };
}

/** For a signed-in user, the gateway turns `size` and `clear` into queries. */
export function randomOperation(random, name: string, isUser: boolean): Operation {
  const pick = (items) => items[random(items.length)];
  const [map, other, key, otherKey] = [pick(MAPS), pick(MAPS), pick(KEYS), pick(KEYS)];
  const mark = random(10) === 0 ? name.padEnd(200 + random(1500), '.') : name;
  const onKey = (kind, writes, model, fields = (_admit) => ({})): Operation => ({
    name: `${name} ${kind} ${map}/${key}`,
    writes,
    touches: [`${map}/${key}`],
    request: (admit) => ({ kind, map, key, ...fields(admit) }),
    model: (state) => model(modelMap(state[map])),
  });
  const across = (what, kind, fn) =>
    transaction(`${name} ${what} ${map}/${key} ${other}/${otherKey}`, kind, [map, other], fn, {
      ...{ key, otherKey, mark },
    });
  const value = encodeValue([mark], 'value');
  const append = (marks) => [...marks.slice(-3), mark];

  const appendToKey = () =>
    onKey(
      'updateKey',
      true,
      (entries) => entries.set(key, append(entries.get(key) ?? []))[key],
      (admit) => ({
        visitor: visitor(admit, append, { mark }),
        initial: encodeValue([], ''),
        returning: null,
        window: { ttlMs: 0, renewTtl: false },
      }),
    );
  const appendToBoth = () =>
    across('append', 'update', ([first, second]) => {
      first.set(key, [...(first.get(key) ?? []).slice(-3), mark]);
      second.set(otherKey, [...(second.get(otherKey) ?? []).slice(-3), mark]);
      return [first.get(key), second.get(otherKey)];
    });
  const onWholeMap = () => ({
    name: `${name} ${random(3) ? 'size' : 'clear'} ${map}`,
    touches: [`${map}/`],
    get writes() {
      return this.name.includes('clear');
    },
    request() {
      return { kind: this.writes ? 'clear' : 'size', map };
    },
    model(state) {
      return this.writes ? void Object.assign(state, { [map]: {} }) : modelMap(state[map]).size;
    },
  });
  return pick([
    appendToKey,
    appendToKey,
    appendToKey,
    appendToBoth,
    appendToBoth,
    appendToBoth,
    () => onKey('get', false, (entries) => entries.get(key)),
    () => onKey('delete', true, (entries) => entries.delete(key)),
    () =>
      onKey(
        'set',
        true,
        (entries) => void entries.set(key, [mark]),
        () => ({ value, ttlMs: 0 }),
      ),
    () =>
      across('move', 'update', ([first, second]) => {
        second.set(otherKey, [mark]);
        const marks = first.get(key);
        if (marks === undefined) throw new Error('Nothing to move.');
        first.delete(key);
        return [marks, second.size];
      }),
    () =>
      across('read', 'applyTo', ([first, second]) => [
        first.get(key),
        second.get(otherKey),
        first.size,
      ]),
    () =>
      across('copy', 'update', ([first, second]) => {
        const all = [...first.entries()];
        second.set(otherKey, [`${all.length}`, mark]);
        return all;
      }),
    () =>
      across('take', 'update', ([first, second]) => {
        const keys = [...first.keys({ gte: key, limit: 2 })];
        for (const taken of keys.slice(0, 1)) first.delete(taken);
        second.set(otherKey, [mark]);
        return keys;
      }),
    () =>
      across('sandboxed take', 'update', ([first, second]) => {
        const [taken] = [...first.keys({ gte: key, limit: 1 })].filter((each) => /^k/.test(each));
        const marks = first.get(otherKey);
        second.set(taken ?? key, [...(marks ?? []).slice(-1), mark]);
        return [taken, marks];
      }),
    () =>
      onKey(
        'setIfAbsent',
        true,
        (entries) => !entries.get(key) && !!entries.set(key, [mark]),
        () => ({ value, ttlMs: 0 }),
      ),
    isUser ? appendToBoth : onWholeMap,
    () => ({
      name: `${name} set with a TTL`,
      writes: true,
      touches: [],
      request: () => ({ kind: 'set', map: FLEETING, key, value, ttlMs: 3 }),
      model: () => undefined,
    }),
  ])();
}
