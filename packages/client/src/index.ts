export type { Captures, Closure, Descriptor, ErrorCode } from '@sojourn/serializer';
export { closure, deserialize, revive, SojournError, serialize } from '@sojourn/serializer';
export type { Client } from './client.js';
export { connect } from './client.js';
export type { ConnectionState } from './connection/connection.js';
export type { ConnectOptions, ReconnectOptions } from './connection/settings.js';
export type { Watch, WatchOptions } from './live/listen.js';
export type { Change, ChangeFeed, SubscribeOptions, Subscription } from './live/subscription.js';
export type { SojournMap, UpdateKeyOptions } from './map.js';
export type { AbortOptions, QueryOptions } from './pipeline.js';
export type { Query } from './query.js';
export type { QueryResult } from './query-result.js';
export type {
  MapReader,
  MapTransaction,
  Reducer,
  SetOptions,
  Updater,
  Visitor,
} from './visitor-types.js';
