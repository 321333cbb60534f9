export type { Captures, Closure, Descriptor, ErrorCode } from '@sojourn/serializer';
export {
  closure,
  deserialize,
  registerLibrary,
  revive,
  SojournError,
  serialize,
} from '@sojourn/serializer';
export type { EachError, EachOptions, EachProgress } from './change-each.js';
export type { Client } from './client.js';
export { connect } from './client.js';
export type { ConnectionState } from './connection/connection.js';
export type { ConnectOptions, ReconnectOptions } from './connection/settings.js';
export type { Database } from './database.js';
export type { IndexedValue, IndexInfo, IndexOptions, IndexProgress } from './indexes.js';
export type { Watch, WatchOptions } from './live/listen.js';
export type { Change, ChangeFeed, SubscribeOptions, Subscription } from './live/subscription.js';
export type { SojournMap, TtlOptions, UpdateKeyOptions } from './map.js';
export type { MapReaders, MapTransactions, TransactionMaps } from './named-maps.js';
export type { Explanation, Page, PageOptions, Query } from './query.js';
export type { AbortOptions, IndexQueryOptions, QueryOptions } from './query-plan.js';
export type { QueryResult } from './query-result.js';
export type { TriggerChange, TriggerInfo, TriggerUser } from './triggers.js';
export type {
  MapReader,
  MapTransaction,
  RangeOptions,
  Reducer,
  SetOptions,
  Updater,
  Visitor,
} from './visitor-types.js';
