// The maps that a transaction, a view or a trigger names, as in `{ stock, orders }` or `[stock, orders]`.
import { check, invalid, isObject, type Rule } from '@sojourn/serializer/arguments';
import type { CallContext, MapContext } from './context.js';
import type { MapReader, MapTransaction } from './visitor-types.js';

/** A map of any values. `SojournMap<unknown>` would not do: a map both takes and gives its values. */
interface AnyMap {
  readonly name: string;
  size(): Promise<number>;
  clear(): Promise<void>;
}

/** The maps of a transaction: `{ stock, orders }` or `[stock, orders]`. */
export type TransactionMaps<Maps> = { readonly [Name in keyof Maps]: AnyMap };

type ValueOf<Map> = Map extends { set(key: string, value: infer Value): unknown } ? Value : never;

/** What the visitor of `db.applyTo` or `db.view` gets. */
export type MapReaders<Maps> = { readonly [Name in keyof Maps]: MapReader<ValueOf<Maps[Name]>> };

/** What the visitor of `db.update` gets, and a trigger as its second argument. */
export type MapTransactions<Maps> = {
  readonly [Name in keyof Maps]: MapTransaction<ValueOf<Maps[Name]>>;
};

/** Their names, and the form in which the function gets them. `contextOf` gives undefined for what is no map. */
export function readMaps(
  method: string,
  maps: object,
  { requests }: CallContext,
  contextOf: (value: unknown) => MapContext | undefined,
): [names: string[], argument: 'array' | string[]] {
  const all: Rule = [
    'an object of maps such as { stock, orders }, or an array of them',
    (value) => isObject(value) && contextOf(value) === undefined,
  ];
  check(`The maps of ${method}`, maps, all);
  const fields = Object.entries(Array.isArray(maps) ? Array.from(maps) : maps);
  const names = fields.map(([field, map]) => {
    const context = contextOf(map);
    if (context?.requests === requests) return context.map;
    const what = `${JSON.stringify(field)} among the maps of ${method}`;
    check(what, map, ['a map from db.map(name)', () => context !== undefined]);
    throw invalid(`${what} belongs to another client. Take all of them from this one.`);
  });
  return [names, Array.isArray(maps) ? 'array' : fields.map(([field]) => field)];
}
