export { SojournError } from '@sojourn/serializer';
export type { Limits } from './base/limits.js';
export { DEFAULT_LIMITS } from './base/limits.js';
export type { AccountLimits, Auth, Grant, Library, ServerOptions, Token } from './base/options.js';
export type { EntryChange, Facts, MapRules, Rules, User } from './base/rule-types.js';
export type { Server } from './server.js';
export { createServer } from './server.js';
