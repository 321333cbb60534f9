export { SojournError } from '@sojourn/serializer';
export type { Limits } from './limits.js';
export { DEFAULT_LIMITS } from './limits.js';
export type { Grant, ServerOptions, Token } from './options.js';
export type { Server } from './server.js';
export { createServer } from './server.js';
